import os
import pickle

import pytest
import safetensors.torch
import torch

from ghgoc_lite.files import storage

RECORD = {"name": "Béton $1 <b>", "third": 1 / 3}
TENSORS = {
    "transposed": torch.arange(6.0).view(2, 3).T,
    "scalar": torch.tensor(7),
    "empty": torch.zeros(0, 2),
}


@pytest.fixture
def path(tmp_path):
    storage.write(tmp_path / "file", "solution", RECORD, TENSORS)
    return tmp_path / "file"


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    path.write_bytes(
        safetensors.torch.save(safetensors.torch.load(path.read_bytes()), header | changes)
    )


def test_a_record_and_its_tensors_come_back_exactly(path):
    record, tensors = storage.read(path, "solution")
    assert record == RECORD
    torch.testing.assert_close(tensors, TENSORS, rtol=0, atol=0)


def test_the_file_is_plain_safetensors_with_a_format_version(path):
    with safetensors.safe_open(path, "np") as file:
        assert file.get_tensor("transposed").tolist() == [[0, 3], [1, 4], [2, 5]]
        assert file.metadata()["format"] == "ghgoc_lite"
        assert int(file.metadata()["version"]) == storage.VERSION


def test_what_was_read_outlives_its_file(path):
    _, tensors = storage.read(path, "solution")
    path.write_bytes(bytes(path.stat().st_size))
    assert tensors["transposed"].sum() == 15


def test_a_file_cut_at_any_byte_is_called_truncated(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            storage.read(path, "solution")


def test_a_changed_weight_is_noticed(path):
    path.write_bytes(path.read_bytes()[:-1] + b"\1")
    with pytest.raises(ValueError, match="damaged"):
        storage.read(path, "solution")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"record": "{}"}, "damaged"),
        ({"format": "pt"}, "not saved by ghgoc_lite"),
        ({"version": str(storage.VERSION + 1)}, f"version {storage.VERSION + 1}.*upgrade"),
        ({"kind": "checkpoint"}, "holds a checkpoint, not a solution"),
    ],
)
def test_a_changed_foreign_or_newer_header_is_refused_with_its_cause(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        storage.read(path, "solution")


def test_another_programs_weights_are_refused(path):
    path.write_bytes(safetensors.torch.save({"weight": torch.ones(2)}))
    with pytest.raises(ValueError, match="not saved by ghgoc_lite"):
        storage.read(path, "solution")


@pytest.mark.parametrize("dump", [pickle.dump, torch.save])
def test_a_pickle_is_refused_and_never_run(path, tmp_path, dump):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with path.open("wb") as file:
        dump(MakesAFolder(), file)
    with pytest.raises(ValueError, match="not a safetensors file"):
        storage.read(path, "solution")
    assert not (tmp_path / "ran").exists()


def test_what_is_not_a_file_is_named(tmp_path):
    for missing in (tmp_path / "typo", tmp_path):
        with pytest.raises(FileNotFoundError, match=missing.name):
            storage.read(missing, "solution")
    with pytest.raises(ValueError, match="path is 3"):
        storage.read(3, "solution")


@pytest.mark.parametrize("fault", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch, fault):
    def fail(_):
        raise fault

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        storage.write(path, "solution", {}, {})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_tilde_is_the_home_folder_and_missing_folders_are_made(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    storage.write("~/runs/new/file", "solution", RECORD, {})
    assert storage.read(tmp_path / "runs/new/file", "solution") == (RECORD, {})
