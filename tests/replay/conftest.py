import pytest

from replay.kernels import dispatch, policy_batch, reserve_grid


@pytest.fixture
def kernels_used(monkeypatch):
    """A function that names the kernels which `replay` has run since it was last called."""
    used = set()

    def watch(name, module, attribute):
        original = getattr(module, attribute)

        def watched(*arguments):
            used.add(name)
            return original(*arguments)

        monkeypatch.setattr(module, attribute, watched)

    watch("general", dispatch, "run")
    watch("policy_batch", policy_batch, "total")
    watch("reserve_grid", reserve_grid, "total")

    def take():
        names = set(used)
        used.clear()
        return names

    return take
