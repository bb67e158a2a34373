"""The store of bytes, the form of those bytes, and the command that shows them."""

import collections
import errno
import functools
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowopt as fo
from flowopt.__main__ import main
from flowopt._cache import codec
from flowopt._cache.names import Uncacheable
from flowopt._cache.store import Store, default_store

pytestmark = pytest.mark.skipif(os.name != "posix", reason="there is no cache on Windows")


@pytest.fixture
def store(tmp_path):
    return Store(str(tmp_path / "new" / "folder"), limit=4000)


def path_of(store, name):
    return os.path.join(store.folder, f"{name}.flowopt")


def test_bytes_come_back_from_a_folder_that_only_this_user_can_enter(store):
    assert store.read("a-1") is None and not store.has_prefix("a") and not store.files()
    store.write("a-1", b"code")
    assert store.read("a-1") == b"code" and store.has_prefix("a") and not store.has_prefix("b")
    assert not (os.stat(store.folder).st_mode | os.stat(path_of(store, "a-1")).st_mode) & 0o077


@given(st.binary(min_size=1, max_size=200), st.data())
def test_a_file_that_is_cut_short_or_changed_is_a_miss(content, data):
    with tempfile.TemporaryDirectory() as folder:
        (store := Store(folder)).write("a-1", content)
        with open(path_of(store, "a-1"), "rb") as file:
            whole = file.read()
        place = data.draw(st.integers(0, len(whole) - 1))
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped, whole + b"\0"):
            with open(path_of(store, "a-1"), "wb") as file:
                file.write(damaged)
            assert store.read("a-1") is None
        store.write("a-1", content)
        assert store.read("a-1") == content


def test_a_file_under_another_name_and_what_is_no_file_are_misses(store):
    store.write("a-1", b"code")
    os.rename(path_of(store, "a-1"), path_of(store, "b-1"))
    os.mkfifo(path_of(store, "c-1"), 0o600)
    os.mkdir(path_of(store, "d-1"), 0o700)
    assert [store.read(f"{name}-1") for name in "bcd"] == [None] * 3
    os.rename(path_of(store, "b-1"), moved := os.path.join(store.folder, "moved"))
    os.symlink(moved, path_of(store, "a-1"))
    assert store.read("a-1") is None


@pytest.mark.parametrize("bit", [0o020, 0o002])
def test_nothing_is_read_that_others_could_have_written(store, bit, monkeypatch):
    store.write("a-1", b"code")
    os.chmod(path_of(store, "a-1"), 0o600 | bit)
    assert store.read("a-1") is None
    os.chmod(path_of(store, "a-1"), 0o644)
    os.chmod(store.folder, 0o700 | bit)
    store.write("b-1", b"code")
    assert store.read("a-1") is None and len(store.files()) == 1 and "others" in store.obstacle()
    os.chmod(store.folder, 0o755)
    assert store.read("a-1") == b"code" and not store.obstacle()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert store.read("a-1") is None


def test_the_files_that_were_used_longest_ago_make_room(store):
    for k in range(4):
        store.write(f"a-{k}", bytes(900))
        os.utime(path_of(store, f"a-{k}"), (k, k))
    assert store.read("a-0")
    store.write("a-4", bytes(900))
    store.write("a-5", bytes(1001))
    assert {file.name[:3] for file in store.files()} == {"a-0", "a-2", "a-3", "a-4"}
    assert sum(file.size for file in store.files()) <= store.limit


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("call", ["makedirs", "replace", "utime"])
def test_a_full_or_read_only_disk_raises_nothing_and_leaves_no_draft(
    store, call, code, monkeypatch
):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    store.write("a-1", b"old")
    monkeypatch.setattr(os, call, refuse)
    store.write("a-1", b"new")
    assert store.read("a-1") == (b"new" if call == "utime" else b"old")
    assert os.listdir(store.folder) == ["a-1.flowopt"]


# The store is loaded by itself, which spares each process the import of JAX.
WORKER = """
import runpy, sys
store = runpy.run_path(sys.argv[1])["Store"](sys.argv[2], 4000)
for k in range(300):
    store.write(f"a-{k % 7}", sys.argv[3].encode() * 900)
    found = store.read(f"a-{(k - 1) % 7}")
    assert found is None or found == found[:1] * 900
    print(found is not None)
"""


def test_processes_see_only_whole_files_while_others_write_and_drop_them(store):
    command = [sys.executable, "-c", WORKER, sys.modules[Store.__module__].__file__, store.folder]
    workers = [subprocess.Popen([*command, mark], stdout=subprocess.PIPE) for mark in "xyz"]
    assert all(b"True" in worker.communicate(timeout=100)[0] for worker in workers)
    assert [worker.returncode for worker in workers] == [0] * 3
    assert all(name.endswith(".flowopt") for name in os.listdir(store.folder))
    assert sum(file.size for file in store.files()) <= store.limit


def test_the_variable_moves_the_cache_or_turns_it_off(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("FLOWOPT_CACHE", "OFF")
    assert default_store() is None
    monkeypatch.setenv("FLOWOPT_CACHE", "~/here")
    assert default_store().folder == str(tmp_path / "here")
    monkeypatch.delenv("FLOWOPT_CACHE")
    assert default_store().folder.startswith(str(tmp_path))
    assert default_store().folder.endswith("flowopt") and not os.listdir(tmp_path)


def test_the_command_shows_the_cache_and_clears_only_its_files(store, monkeypatch, capsys):
    assert main(["cache"]) == 0 and "is off" in capsys.readouterr().out
    monkeypatch.setenv("FLOWOPT_CACHE", store.folder)
    store.write("a-1", b"code")
    for name in ("notes.txt", "mine.flowopt", "a-2.flowopt.0f"):
        with open(os.path.join(store.folder, name), "w"):
            pass
    assert main(["cache"]) == 0 and f"{store.folder}. It has 2 files" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0 and "0 files" in capsys.readouterr().out
    assert sorted(os.listdir(store.folder)) == ["mine.flowopt", "notes.txt"]
    os.chmod(store.folder, 0o777)
    assert main(["cache", "clear"]) == 0 and "others can write" in capsys.readouterr().out


atoms = st.none() | st.booleans() | st.integers() | st.floats() | st.text('aτ"\0') | st.binary()


@given(
    st.recursive(
        atoms,
        lambda s: st.lists(s) | st.tuples(s, s) | st.dictionaries(st.integers(), s),
        max_leaves=8,
    )
)
def test_plain_data_come_back_as_they_were(value):
    assert repr(codec.decode(codec.encode(value))) == repr(value)


def test_a_users_type_comes_only_from_a_structure_at_hand():
    old, new = (collections.namedtuple(name, "a b")(1, 2) for name in ("Old", "New"))
    value = fo.Multipliers(old, np.arange(6.0).reshape(2, 3).T, None, np.dtype("f4"))
    data = codec.encode(value, [jax.tree.structure(old)])
    found = codec.decode(data, [jax.tree.structure(new)])
    assert type(found) is fo.Multipliers and type(found.eq) is type(new) and found[2:] == value[2:]
    assert np.array_equal(found.ineq, value.ineq) and b"Old" not in data
    for foreign in (old, os.getcwd, functools.partial(print), lambda: 0, object()):
        with pytest.raises(Uncacheable):
            codec.encode(foreign)
    with pytest.raises(Uncacheable):
        codec.decode(
            data.replace(b"flowopt:Multipliers", b"collections:Counter"), [jax.tree.structure(new)]
        )
