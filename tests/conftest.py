from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import jtri_manopt as jt

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if "batch" in item.nodeid:  # The first of these compiles the kernel.
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    # The matrices here are small, and threads only slow them down.
    with threadpool_limits(1):
        yield


@pytest.fixture
def shared_file():
    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"the data file {name} is not beside this checkout")
        return path

    return find


@pytest.fixture
def truth():
    return jt.GroundTruth.random(5, 4, condition_number=5, sigma=1e-3, rng=1)


@pytest.fixture
def problem(truth):
    return jt.JointTriangularization(truth.matrices)
