import pytest
from torch.utils.data import BatchSampler, DataLoader


def family(kind):
    return {kind}.union(*map(family, kind.__subclasses__()))


@pytest.fixture(autouse=True)
def unpatched_loaders():
    """Lightning leaves its patches on these classes if asking for a loader fails.

    A patched loader keeps every iterator it made, and collecting each stalls a later test for 5 s.
    """
    before = {kind: dict(vars(kind)) for kind in family(DataLoader) | family(BatchSampler)}
    yield
    for kind, members in before.items():
        for name in ("__init__", "__setattr__", "__delattr__"):
            if name in members:
                setattr(kind, name, members[name])
            elif name in vars(kind):
                delattr(kind, name)
