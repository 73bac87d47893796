import errno
import os

import numpy as np
import pytest
import xarray
import xarray as xr

import jaxga
from tests.results import grid
from tests.studies import BOWL, SMALL_GGA

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("engine")]


@pytest.fixture(scope="module")
def runs():
    return jaxga.run(SMALL_GGA, BOWL, seeds=3, sweep={"n_delta": [2, 3]}, max_evals=99, target=0.1)


def test_a_saved_result_loads_whole_and_xarray_reads_it(runs, tmp_path):
    jaxga.save(runs, tmp_path / "runs.nc")
    assert jaxga.load(tmp_path / "runs.nc").identical(runs)
    assert xarray.load_dataset(tmp_path / "runs.nc").identical(runs)


def test_a_failed_save_leaves_the_old_file(runs, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    jaxga.save(runs, tmp_path / "runs.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="free some space"):
        jaxga.save(runs.isel(seed=[0]), tmp_path / "runs.nc")
    assert os.listdir(tmp_path) == ["runs.nc"]
    assert jaxga.load(tmp_path / "runs.nc").identical(runs)


def test_other_files_are_refused(runs, tmp_path):
    path = tmp_path / "runs.nc"
    jaxga.save(runs.assign_attrs(jaxga_format=2), path)
    with pytest.raises(ValueError, match="format 2"):
        jaxga.load(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="truncated"):
        jaxga.load(path)


@pytest.mark.slow
def test_a_flipped_bit_never_loads_as_other_numbers(tmp_path):
    runs, path = grid(), tmp_path / "runs.nc"
    jaxga.save(runs, path)
    good = path.read_bytes()
    for place in np.linspace(0, len(good) - 50, 20).astype(int):
        path.write_bytes(good[:place] + bytes([good[place] ^ 64]) + good[place + 1 :])
        with pytest.raises(ValueError, match=r"runs\.nc is damaged"):
            jaxga.load(path)


def test_a_file_that_xarray_has_added_to_loads(tmp_path):
    path = tmp_path / "runs.nc"
    jaxga.save(grid(), path)
    xr.Dataset(attrs={"note": "mine"}).to_netcdf(path, mode="a", engine="h5netcdf")
    assert jaxga.load(path).note == "mine"
