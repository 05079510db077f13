"""Names for the leaves of a JAX pytree, so that nothing saved depends on their order."""

from typing import Any


def leaves_by_name(tree: Any) -> dict[str, Any]:
    """Each leaf under its dotted path, such as "layers.0.weight", in the order in which JAX lists them."""
    import jax  # not at the top, since most model files are read without JAX

    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
