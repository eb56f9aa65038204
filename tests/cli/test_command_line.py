import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from oracles import eigenvalue_error

import jtri_manopt as jt
from jtri_manopt.__main__ import main

# d = N, so that only the file's convention tells the axes apart.
TRUTH = jt.GroundTruth.random(3, 3, sigma=1e-8)
STACK = np.moveaxis(TRUTH.matrices, 0, -1)


def cells(convert):
    array = np.empty((1, 3), dtype=object)
    for index, matrix in enumerate(TRUTH.matrices):
        array[0, index] = convert(matrix)
    return array


def test_no_file_solves_the_built_in_example():
    command = [sys.executable, "-m", "jtri_manopt"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for phrase in ("built-in example", "Joint eigenvalues", "residual", "converged"):
        assert phrase in report


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda p: np.save(p, TRUTH.matrices)),
        ("a.npz", lambda p: np.savez_compressed(p, M=TRUTH.matrices, note=[1, 2])),
        ("a.mat", lambda p: scipy.io.savemat(p, {"M": STACK, "label": "text"})),
        ("A.MAT", lambda p: scipy.io.savemat(str(p), {"C": cells(np.array)})),
        ("a.mat", lambda p: scipy.io.savemat(p, {"C": cells(scipy.sparse.csc_matrix)})),
    ],
)
def test_each_format_gives_the_eigenvalues(tmp_path, name, save):
    save(tmp_path / name)
    assert main([str(tmp_path / name), "--output", str(tmp_path / "out.npz")]) == 0
    with np.load(tmp_path / "out.npz", allow_pickle=False) as saved:
        assert eigenvalue_error(saved["eigenvalues"], TRUTH.eigenvalues) < 1e-7
        assert (saved["format_version"], saved["status"]) == (1, "converged")


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.npy", lambda p: None, "No such file"),
        ("a.xlsx", lambda p: p.write_text("1,2"), "save the sheet as CSV"),
        ("a.mat", lambda p: p.write_text("# Created by Octave 9\n# name: A"), "Octave"),
        ("a.mat", lambda p: p.write_bytes(b"Octave-1-L\0\1"), "Octave"),
        ("a.npy", lambda p: p.touch(), "empty"),
        ("a.npy", lambda p: p.write_bytes(pickle.dumps([1])), "never loaded"),
        ("a.npy", lambda p: np.save(p, cells(np.array)), "never loaded"),
        ("a.npz", lambda p: np.savez(p, M=cells(np.array)), "never loaded"),
        ("a.npz", lambda p: p.write_bytes(b"PK\x03\x04cut"), "damaged"),
        (
            "a.npz",
            lambda p: np.savez(p, A=STACK, B=STACK),
            "--variable; the file holds A, B",
        ),
        ("a.npy", lambda p: np.save(p, np.nan * STACK), "NaN"),
        ("a.mat", lambda p: p.write_bytes(b"MATLAB 7.3 MAT-file".ljust(600)), "'-v7'"),
        ("a.mat", lambda p: p.write_text("some text"), "not a readable"),
        ("a.mat", lambda p: scipy.io.savemat(p, {"M": STACK[:, :2]}), "d x d x N"),
        ("a.mat", lambda p: scipy.io.savemat(p, {"M": {"a": 1}}), "numbers"),
    ],
)
def test_bad_file_gets_one_line(tmp_path, capsys, name, save, cause):
    save(tmp_path / name)
    assert main([str(tmp_path / name)]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_variable_selects_and_lists(tmp_path, capsys):
    path = tmp_path / "a.npz"
    np.savez(path, A=np.zeros((1, 2, 2)), B=TRUTH.matrices)
    assert main([str(path), "--variable", "B"]) == 0
    assert main([str(path), "--variable", "C"]) == 1
    assert main([str(path), "--variable", "B", "--output", str(path)]) == 1
    out, err = capsys.readouterr()
    assert "3 matrices" in out
    assert "holds A, B" in err
    assert "overwrite the input" in err


def test_failed_write_keeps_the_old_output(tmp_path, monkeypatch, capsys):
    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    output = tmp_path / "out.npz"
    output.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    assert main(["--output", str(output)]) == 1
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    assert "No space" in capsys.readouterr().err


def test_amino_acid_shares(shared_file, tmp_path, capsys):
    path, output = shared_file("amino_observable.mat"), tmp_path / "out.npz"
    assert main([str(path), "--variable", "M", "--output", str(output)]) == 0
    assert "Gauss-Newton" in capsys.readouterr().out
    with np.load(output) as saved:
        shares = scipy.io.loadmat(path)["shares"]
        assert eigenvalue_error(saved["eigenvalues"], shares) < 0.03


def test_sigma_reports_the_clusters(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.diag([1.0, 1, 3]))
    assert main([str(tmp_path / "a.npy"), "--sigma", "1e-6"]) == 0
    assert "cluster of multiplicity 2" in capsys.readouterr().out


def test_the_roots_of_a_polynomial_system(shared_file, tmp_path):
    path, output = shared_file("katsura7.npz"), tmp_path / "out.npz"
    assert main([str(path), "--variable", "matrices", "--output", str(output)]) == 0
    with np.load(output) as saved, np.load(path) as given:
        assert eigenvalue_error(saved["eigenvalues"], given["roots"]) < 1e-10


def test_what_was_read_is_printed_before_the_solve(tmp_path, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(3, 20, 20)))
    monkeypatch.setattr("jtri_manopt._cli.command.joint_schur", interrupt)
    assert main([str(tmp_path / "noise.npy")]) == 130
    printed = capsys.readouterr().out
    assert "noise.npy" in printed
    assert "do not commute" in printed


def test_no_merge_keeps_a_repeat_apart(tmp_path):
    noise = 1e-6 * np.random.default_rng(0).normal(size=(2, 3, 3))
    np.save(
        tmp_path / "a.npy", np.array([np.diag([1, 1, 2]), np.diag([3, 3, 1])]) + noise
    )
    counts = []
    for flags in ([], ["--no-merge"]):
        main(
            [
                str(tmp_path / "a.npy"),
                "--eig",
                "--output",
                str(tmp_path / "b.npz"),
                *flags,
            ]
        )
        with np.load(tmp_path / "b.npz") as stored:
            counts.append(len(np.unique(stored["eig_eigenvalues"][0])))
    assert counts == [2, 3]


def test_max_time_ends_the_run_with_its_status(capsys):
    assert main(["--eig", "--max-time", "0"]) == 3
    assert capsys.readouterr().out.count("max-time") == 2
    assert main(["--eig", "--max-time", "1000", "--no", "1e-3"]) == 0


@pytest.mark.parametrize("flags", [["--max-time", "nan"], ["--no-merge"]], ids=str)
def test_flags_that_make_no_sense_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        main(flags)
    assert flags[0] in capsys.readouterr().err.splitlines()[-1]
