import os

import pytest
from hypothesis import HealthCheck, settings

import atrl

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def nhanes():
    return atrl.datasets.load_nhanes()


@pytest.fixture(params=[atrl.IW, atrl.IMP, atrl.DR], ids=["IW", "IMP", "DR"])
def estimator(request):
    return request.param


@pytest.fixture
def pyplot():
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


@pytest.fixture
def cluster():
    from distributed import Client, LocalCluster

    ports = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"host": "127.0.0.1", "threads_per_worker": 1, **ports}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as client:
        yield client
