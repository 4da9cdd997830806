import pytest

from fastpseudo_kernels.runtime.inventory import called_from_python


@pytest.fixture(scope="session", autouse=True)
def each_kernel_has_one_signature():
    """Whatever the tests passed in. So nothing is left to compile after ``fastpseudo compile``."""
    yield
    assert not {name: own.signatures for name, own in called_from_python().items() if len(own.signatures) > 1}
