"""A real Dask cluster and an S3 server that listen on the loopback interface only."""

import time
from contextlib import contextmanager

import pytest
from distributed import LocalCluster


def loopback_cluster(n_workers, threads_per_worker=1, **options):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads_per_worker,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )


@contextmanager
def loopback_s3():
    """fsspec options for a moto server with a bucket named data."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server.start()
        try:
            endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
            client_kwargs = {"endpoint_url": endpoint, "region_name": "eu-west-1"}
            options = {"client_kwargs": client_kwargs, "key": "dummy", "secret": "dummy"}
            filesystem = s3fs.S3FileSystem(**options)
            if filesystem.exists("data"):  # moto's servers in one process share their buckets
                filesystem.rm("data", recursive=True)
            if not filesystem.exists("data"):
                filesystem.mkdir("data")
            yield options
        finally:
            server.stop()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
