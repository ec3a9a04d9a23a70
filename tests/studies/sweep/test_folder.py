"""Rival jobs, kills, cut files and full disks."""

import contextlib
import errno
import itertools
import os
import random
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrel import sweep
from jaxrel.studies import open_sweep
from jaxrel.studies._sweep.checkpoint import Checkpoint
from jaxrel.studies._sweep.job import Job
from jaxrel.studies._sweep.points import points_of
from tests.studies.sweep.test_checkpoint import contents

X = np.arange(1.0, 7.0)


def run(folder, factor=2.0):
    return sweep(lambda p: factor * p["x"], {"x": X}, checkpoint=folder, chunk_size=2).values


def job(factor, x=X):
    return Job(lambda p: factor * p["x"], points_of({"x": x}, None), [])


def claims(folder, job):
    try:
        Checkpoint(folder, job).claim()
    except ValueError as error:
        assert "is from a different" in str(error)
        return False
    return True


def before_each_change(patch, action):
    def watched(function):
        def call(*arguments, **options):
            action()
            return function(*arguments, **options)

        return call

    for name in "mkdir", "rename", "replace", "unlink", "rmdir", "listdir", "fsync":
        patch.setattr(os, name, watched(getattr(os, name)))


def test_of_many_jobs_that_start_together_those_of_one_sweep_get_the_folder(tmp_path, monkeypatch):
    jobs = [job(2.0), job(2.0), job(3.0), job(3.0), job(2.0, X + 1), job(4.0, X + 2)]
    delays, together = random.Random(0), threading.Barrier(len(jobs), timeout=60)
    monkeypatch.delattr(os, "link")
    monkeypatch.setattr(os, "fsync", lambda _: None)
    before_each_change(monkeypatch, lambda: time.sleep(delays.choice([0, 0, 1e-3, 3e-3])))

    def start(folder, job):
        together.wait()
        return claims(folder, job)

    with ThreadPoolExecutor(len(jobs)) as pool:
        for folder in (tmp_path / str(number) for number in range(12)):
            won = list(pool.map(start, [folder] * len(jobs), jobs))
            assert np.flatnonzero(won).tolist() in ([0, 1], [2, 3], [4], [5])
            assert [claims(folder, job) for job in jobs] == won
            assert sorted(path.suffix for path in folder.iterdir()) == [".bin", ".bin", ".json"]


def test_a_rival_may_arrive_between_any_two_steps(tmp_path):
    first, rival, winners = job(2.0), job(3.0), set()
    for step in itertools.count():
        folder, steps, won = tmp_path / str(step), itertools.count(), []

        def arrive(folder=folder, steps=steps, won=won, step=step):
            if next(steps) == step:
                won.append(claims(folder, rival))

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "fsync", lambda _: None)
            before_each_change(patch, arrive)
            won.append(claims(folder, first))
        if len(won) == 1:
            break
        assert sum(won) == 1 and won == [claims(folder, rival), claims(folder, first)]
        winners.add(tuple(won))
    assert len(winners) == 2


def test_a_kill_between_any_two_steps_leaves_a_folder_that_resumes(tmp_path):
    folder, states, copying = tmp_path / "folder", [], threading.Lock()

    def copy():
        if folder.exists() and copying.acquire(blocking=False):
            states.append(shutil.copytree(folder, tmp_path / str(len(states))))
            copying.release()

    with pytest.MonkeyPatch.context() as patch:
        before_each_change(patch, copy)
        run(folder)
    assert any((state / "sweep.claim").exists() for state in states)
    for state in states:
        assert_array_equal(run(state), 2 * X)
        assert_array_equal(open_sweep(state).values, 2 * X)


def test_a_file_system_that_cannot_rename_folders_works_with_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, "rename", refuse)
    with pytest.warns(UserWarning, match="could not be reserved"):
        run(tmp_path)
    assert_array_equal(run(tmp_path), 2 * X)


@pytest.mark.parametrize("free", [0, 20, 52, 300, "one record and a half"])
def test_a_full_disk_raises_and_loses_nothing(tmp_path, monkeypatch, free):
    kept = 0
    if isinstance(free, str):
        claims(tmp_path, job(2.0))
        free, kept = 54, 2
    path_open = Path.open

    class Filling(contextlib.AbstractContextManager):
        def __init__(self, file):
            self.file, self.flush, self.fileno = file, file.flush, file.fileno

        def __exit__(self, *_):
            self.file.close()

        def writelines(self, pieces):
            self.write(b"".join(pieces))

        def write(self, data):
            nonlocal free
            written = self.file.write(data[:free])
            free -= written
            if written < len(data):
                raise OSError(errno.ENOSPC, "No space left on device")

    def opened(path, mode="r", *others, **options):
        file = path_open(path, mode, *others, **options)
        return Filling(file) if "x" in mode else file

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "open", opened)
        run(tmp_path)
    assert not list(tmp_path.glob("*.tmp"))
    if kept:
        assert open_sweep(tmp_path).finished.sum() == kept
    assert_array_equal(run(tmp_path), 2 * X)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: os.truncate(path, 3)])
def test_a_damaged_grid_and_constants_are_written_again(tmp_path, damage):
    run(tmp_path)
    before = contents(tmp_path)
    for path in tmp_path.glob("*.bin"):
        damage(path)
    with pytest.raises(ValueError, match=r"lost its grid.*Repeat the call"):
        open_sweep(tmp_path)
    assert not claims(tmp_path, job(3.0)) and not claims(tmp_path, job(2.0, X + 1))
    assert_array_equal(run(tmp_path), 2 * X)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("old", "new"), [('"x"', '"y"'), ("float64", "int64"), ('"version": 2', '"version": 1')]
)
def test_a_manifest_that_is_damaged_but_still_json_is_refused(tmp_path, old, new):
    run(tmp_path)
    manifest = tmp_path / "sweep.json"
    manifest.write_text(manifest.read_text().replace(old, new))
    for read in run, open_sweep:
        with pytest.raises(ValueError, match="damaged"):
            read(tmp_path)
