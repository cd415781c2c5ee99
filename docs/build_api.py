"""Writes api.md from the docstrings: ``python docs/build_api.py``."""

import inspect
import re
from pathlib import Path

import mirror_polyak_jax as mp

SECTIONS = {
    "Solving": "minimize solve solve_path Solution History Status ConvergenceWarning plot_history",
    "Training loops": "mirror_polyak MirrorPolyakState",
    "Problems": (
        "ridge logistic multinomial poisson huber squared_hinge lasso elastic_net hinge quantile "
        "fenchel lift matrix_game Problem LinearOperator"
    ),
    "Methods": "MirrorPolyak ExactCuts Barrier Bundle NormPolyak Level TwinPolyak",
    "Geometries": (
        "Euclidean Quadratic Entropy BinaryEntropy Burg LogDet VonNeumann PNorm Quartic MirrorMap "
        "divergence"
    ),
    "Constraints and penalties": "Simplex Box NonNegative L1Ball L2Ball L1",
    "Losses": " ".join(f"losses.{name}" for name in mp.losses.__all__),
    "Regularisers": " ".join(f"regularizers.{name}" for name in mp.regularizers.__all__),
}
WITH_MEMBERS = (mp.MirrorMap, mp.Problem, mp.losses.Loss, mp.regularizers.Regularizer)
NOT_CONSTRUCTED = (mp.Solution, mp.History, mp.MirrorPolyakState, mp.Status, mp.ConvergenceWarning)


def signature(item):
    if not callable(item) or item in NOT_CONSTRUCTED:
        return ""
    full = inspect.signature(item)
    own = (p for p in full.parameters.values() if p.name != "self")
    bare = [p.replace(annotation=inspect.Parameter.empty) for p in own]
    return str(inspect.Signature(bare))


def to_markdown(docstring):
    blocks = []
    for block in docstring.split("\n\n"):
        heading, _, rest = block.partition("\n")
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
            continue
        if heading in ("Args:", "Attributes:"):
            block = re.sub(r"^    (\w+):", r"- `\1`:", re.sub(r"\n {8}", " ", rest), flags=re.M)
        elif heading == "Returns:":
            block = f"Returns: {' '.join(rest.split())}"
        blocks.append(block.replace("``", "`"))
    return "\n\n".join(blocks)


def entry(name):
    item = mp
    for part in name.split("."):
        item = getattr(item, part)
    parts = [f"### `mp.{name}{signature(item)}`", to_markdown(inspect.getdoc(item))]
    if item in WITH_MEMBERS:
        for member_name, member in vars(item).items():
            is_method = inspect.isfunction(member) or isinstance(member, property)
            if is_method and not member_name.startswith("_"):
                text = " ".join(to_markdown(inspect.getdoc(member)).split())
                parts.append(f"- `.{member_name}{signature(member)}`: {text}")
    return "\n\n".join(parts)


def render():
    parts = [
        "# API reference",
        "Built from the docstrings by `python docs/build_api.py`. Examples assume "
        "`import jax, optax, jax.numpy as jnp, mirror_polyak_jax as mp`. Anything not listed here, "
        "and any name that starts with an underscore, is internal.",
    ]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *map(entry, names.split())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render())
