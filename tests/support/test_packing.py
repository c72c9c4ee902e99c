"""A packed pytree comes back as it was, and a change touches only its own stretch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from umoea_jax.support.packing import Layout, changed

TREE = {
    "a flag": np.array([True, False]),
    "count": np.int32(-7),
    "empty": np.zeros((3, 0), np.float32),
    "key": np.array([2**32 - 1, 5], np.uint32),
    "large": np.arange(600, dtype=np.float32).reshape(20, 30),
    "small": np.float32([[1, np.nan], [-0.0, np.inf]]),
}
LAYOUT = Layout.of(jax.eval_shape(lambda: TREE))


def assert_same(tree, other):
    for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(other), strict=True):
        assert (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())


def test_six_arrays_become_one_for_each_type_and_come_back_on_the_host_too():
    packed = LAYOUT.pack(TREE)
    assert [array.shape for array in packed] == [(606,), (1,), (2,)]
    assert_same(LAYOUT.unpack(packed), TREE)
    block = [jnp.stack([0 * a, a]) for a in packed]
    assert_same(LAYOUT.unpack(block, np.int32(1)), TREE)


def test_float64_holds_them_all(float64):
    tree = TREE | {"wide": np.float64(0.1)}
    layout = Layout.of(tree)
    (vector,) = layout.pack(tree)
    assert_same(layout.unpack([np.asarray(vector)]), tree)


def test_only_what_changed_is_packed_again():
    packed = LAYOUT.pack(TREE)
    old = LAYOUT.unpack(packed)
    changes = LAYOUT.changes(packed, old, old | {"count": jnp.int32(8)})
    assert [stretch.shape for stretch in changes.values()] == [(1,)]
    assert_same(LAYOUT.unpack(changed(packed, changes)), TREE | {"count": np.int32(8)})


@pytest.mark.parametrize("count", [np.float32(1.5), np.int32([1])])
def test_an_array_that_changes_its_type_or_shape_is_refused(count):
    with pytest.raises(TypeError, match=r"changed from int32\[\]"):
        LAYOUT.pack(TREE | {"count": count})
