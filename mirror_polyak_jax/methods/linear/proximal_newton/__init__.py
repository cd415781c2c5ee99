"""Newton steps on a working set, for an L1 term or a sign constraint."""
