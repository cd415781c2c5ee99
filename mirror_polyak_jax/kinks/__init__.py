"""The kinks of a user's function, each as a maximum over a simple set, and when to lift them."""
