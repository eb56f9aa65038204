"""Files as people save them."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from families import triangularizable
from numpy.testing import assert_allclose, assert_array_equal
from oracles import eigenvalue_error

import jtri_manopt as jt
from jtri_manopt.__main__ import main
from jtri_manopt._cli.text import Spelling, read_tables

TRUTH = jt.GroundTruth.random(3, 3, sigma=1e-8)
A, B, C = TRUTH.matrices
SEPARATE, PAGES = {"A": A, "B": B, "C": C}, np.moveaxis(TRUTH.matrices, 0, -1)
PIXELS = np.random.default_rng(0).integers(256, size=(8, 8, 3))


@pytest.fixture
def solved(tmp_path, monkeypatch, capsys):
    def run(*arguments, expected=TRUTH.eigenvalues):
        assert main([*arguments, "--output", "out.npz"]) == 0
        with np.load("out.npz") as saved:
            assert eigenvalue_error(saved["eigenvalues"], expected) < 1e-7
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize(
    ("workspace", "used"),
    [
        (SEPARATE | {"options": np.array([[1e-6, 100]], object), "n": 3}, "A, B, C"),
        (SEPARATE | {"photo": PIXELS.astype(np.uint8)}, "A, B, C"),
        (SEPARATE | {"photo": PIXELS / 255}, "A, B, C"),
        ({"M": PAGES[:, :, None], "n": 3}, "M"),
        ({"M10": C, "M2": B, "M1": A}, "M1, M2, M10"),
        ({"M": PAGES, "U": PIXELS[..., 0], "V": PIXELS[..., 1]}, "M"),
        (SEPARATE | {"photo": PIXELS[..., :1] + PIXELS // 50}, "A, B, C"),
        ({"run": {"M": PAGES}, "I": np.eye(3), "V": B}, "run.M"),
        ({"s": np.array([(A,), (B,), (C,)], [("A", object)]), "V": B}, "s.A"),
        (SEPARATE | {"t": np.ones((1, 1, 7))}, "A, B, C"),
        ({"run": {"M": PAGES, "date": "today"}, "n": 3}, "run.M"),
        ({"run": {"inner": SEPARATE}}, "run.inner.A, run.inner.B, run.inner.C"),
    ],
)
def test_the_family_in_a_workspace(workspace, used, solved):
    scipy.io.savemat("a.mat", workspace)
    assert f"used {used}" in solved("a.mat")


def test_a_stack_that_does_not_commute_is_kept_beside_strays_that_do(solved):
    matrices, expected = triangularizable(5, 4, 0, 0)
    np.savez("a.npz", M=matrices, V=A, inverse=np.linalg.inv(A))
    assert "used M" in solved("a.npz", expected=expected)


def test_one_stray_matrix_is_not_taken_for_the_family(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", side_by_side=np.hstack([A, B, C]), V=A)
    assert main([str(tmp_path / "a.npz")]) == 1
    assert "side_by_side numbers (3, 9)" in capsys.readouterr().err


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_cube_of_covariances_keeps_its_axis(size, tmp_path, capsys):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mixing = rng.normal(size=(size, size))
        cube = mixing * rng.uniform(0.5, 1.5, (size, 1, size)) @ mixing.T
        np.save(tmp_path / "a.npy", cube)
        main([str(tmp_path / "a.npy")])
        assert "N x d x d" in capsys.readouterr().out


def test_a_sparse_archive(solved):
    scipy.sparse.save_npz("a.npz", scipy.sparse.dia_array(A))
    solved("a.npz", expected=TRUTH.eigenvalues[:1])


def test_named_variables_and_fields_come_in_the_order_given(solved):
    scipy.io.savemat("a.mat", {"A": A, "X": B.T, "run": {"C": C}})
    names = ["--variable", "run.C", "--variable", "A"]
    assert "used run.C, A" in solved(
        "a.mat", *names, expected=TRUTH.eigenvalues[[2, 0]]
    )


def test_an_archive_with_unnamed_arrays_and_pickled_notes(solved):
    np.savez("a.npz", A, B, C, notes={"by": "a script"})
    assert "used arr_0, arr_1, arr_2" in solved("a.npz")


@pytest.mark.parametrize("commutes", [True, False])
@pytest.mark.parametrize(("axis", "layout"), [(0, "N x d x d"), (2, "d x d x N")])
def test_the_data_tell_the_axis_of_a_cube(axis, layout, commutes, solved):
    matrices, expected = TRUTH.matrices, TRUTH.eigenvalues
    if not commutes:
        matrices, expected = triangularizable(4, 4, 0, 0)
    np.save("a.npy", np.moveaxis(matrices, 0, axis))
    scipy.io.savemat("a.mat", {"M": np.moveaxis(matrices, 0, axis)})
    for name in ("a.npy", "a.mat"):
        assert layout in solved(name, expected=expected)


def test_the_flag_settles_a_cube_that_has_two_readings(solved):
    cube = np.einsum("i,j,k->ijk", [1, 2], [3, 4], [1, 5])
    np.save("a.npy", cube)
    assert "--layout" in solved("a.npy", expected=[[23, 0], [46, 0]])
    shown = solved("a.npy", "--layout", "last", expected=[[11, 0], [55, 0]])
    assert "d x d x N" in shown


def test_files_with_one_matrix_each(solved, capsys):
    np.save("a.npy", A)
    scipy.io.mmwrite("b.mtx", scipy.sparse.coo_array(B))
    np.savetxt("c.csv", C, delimiter=",")
    solved("a.npy", "b.mtx", "c.csv")
    np.savetxt("c.csv", np.eye(2))
    assert main(["a.npy", "c.csv"]) == 1
    assert "c.csv: its matrices have shape (2, 2)" in capsys.readouterr().err


def save_as_hdf5(path, fill):
    """Lay a file out as MATLAB's -v7.3 does: a header, and transposed arrays."""

    def add(group, name, array, kind="double"):
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        dataset = group.create_dataset(name, data=array.T)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, add)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def as_struct(file, add):
    file.create_group("run").attrs["MATLAB_class"] = np.bytes_("struct")
    add(file["run"], "M", PAGES)


def as_cell(file, add):
    items = [add(file.require_group("#refs#"), k, m).ref for k, m in SEPARATE.items()]
    add(file, "M", np.array([items], h5py.ref_dtype), "cell")


@pytest.mark.parametrize(
    "fill",
    [
        lambda file, add: add(file, "M", PAGES),
        lambda file, add: add(file, "M", PAGES + 0j),
        lambda file, add: add(file, "M", PAGES[:, :, None]),
        lambda file, add: [add(file, *item) for item in SEPARATE.items()],
        as_struct,
        as_cell,
    ],
)
def test_matlab_version_7_3(fill, solved):
    save_as_hdf5("a.mat", fill)
    solved("a.mat")
    with np.load("out.npz") as saved:
        point = saved["point"]
        assert_allclose(point @ saved["triangular"] @ point.conj().T, TRUTH.matrices)


def test_a_real_mat_file_with_the_estimates(tmp_path, capsys):
    truth = jt.GroundTruth.random(4, 3, 20)
    np.save(tmp_path / "a.npy", truth.matrices)
    arguments = [tmp_path / "a.npy", "--eig", "--output", tmp_path / "out.mat"]
    assert main([*map(str, arguments)]) == 0
    saved = scipy.io.loadmat(tmp_path / "out.mat")
    assert f"{saved['eig_standard_errors'][0, 0]:.1e}" in capsys.readouterr().out
    assert_array_equal(np.einsum("iin->ni", saved["triangular"]), saved["eigenvalues"])
    expected = jt.joint_eig(truth.matrices).eigenvalues
    assert eigenvalue_error(saved["eig_eigenvalues"], expected) == 0
    shifts = abs(saved["eig_eigenvalues"] - saved["eigenvalues"])
    assert (shifts < 10 * saved["eig_standard_errors"]).all()


def table(tmp_path, text, encoding="utf-8", **flags):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    (matrix,) = read_tables(tmp_path / "a.csv", Spelling(**flags), [])
    return matrix


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n30,4e-1",
        "   1.5000000e+00  -2.0000000e+00\r\n   3.0D+01   4.0000000e-01\r\n",
        "# from NumPy\n1.5 -2\n\n30 .4\n\n",
        "sep=;\n1,5;-2\n30;0,4",
        "1,5\t-2\n30\t0,4",
        "1,5 -2\n30 0,4",
        '"1,5","-2"\n"30","0,4"',
        "Größe 1, run 2\n\nx,y\n1.5,-2,\n,,\n30,0.4,\nend of data",
        "Matrix 1\n1.5 -2\n30 0.4",
        ",i,j\ni,1.5,-2\nj,30,0.4",
        ",0,1\n0,1.5,-2\n1,30,0.4",
        ",2001,2002\n2001,1.5,-2\n2002,30,0.4",
        ",2001,2002\n0,1.5,-2\n1,30,0.4",
        ",2001,2002\na,1.5,-2\nb,30,0.4",
        ",10,20\n10,1.5,-2\n20,30,0.4",
        "     0    1\n0  1.5  -2\n1  30  0.4",
        '"1" "2"\n"1" 1.5 -2\n"2" 30 0.4',
        "2001,2002\n1.5,-2\n30,0.4",
        "\tsite 1\tsite 2\nsite 1\t1.5\t-2\nsite 2\t30\t0.4",
        "10 Hz | 1.5 | -2\n20 Hz | 30 | 0.4",
        "2\n1.5 -2\n30 0.4",
        "2,2\n1.5,-2\n30,0.4",
        "0,1\n1.5,-2\n30,0.4",
        '"V1" "V2"\n"1" 1.5 -2\n"2" 30 0.4',
        ";;\n;1,5;-2\n;30;0,4",
        "2020\n1.5,-2\n30,0.4",
        "site,1,2\nA,1.5,-2\nB,30,0.4",
        "     1   2\nsite\nA  1.5  -2\nB  30  0.4",
        ",0,1\n1,1.5,-2\n2,30,0.4",
        '"7" "9"\n"a" 1.5 -2\n"b" 30 0.4',
        '"x","y"\n"7",1.5,-2\n"9",30,0.4',
        ",a,inf\na,1.5,-2\ninf,30,0.4",
    ],
)
def test_spellings_of_one_matrix(tmp_path, text, encoding):
    assert table(tmp_path, text, encoding).tolist() == [[1.5, -2], [30, 0.4]]


@pytest.mark.parametrize(
    "text",
    [
        " (1.5e+00+2.0e+00j)  (-0.0e+00+-1.0e+00j)\n (3+0j) (4-5e-1j)",
        "1.5 + 2.0im\t0-i\n3\t4 - 0.5im",
        " (  1.5D+00 ,  +2.0 )  (0.,-1.0)\n(3,0)(4,-.5)",
        "(1.5,2),(0,-1)\n(3,0),(4,-.5)",
        "1.5+2i,-i\n3,4-0.5i",
        "1.5+2i,-1i\n3,4-0.5i",
        "1.5 + 2i   0 - 1i\n3 + 0i   4 - 0.5i",
        "1,5+2i;−1i\n3;4-0,5i",
        " (   1.50+   2.00j)  (   0.00+  -1.00j)\n (   3.00+   0.00j)  (4.0 -0.5 j)",
        "  1.50  +2.00j   0.00  -1.00j\n  3.00  +0.00j   4.00  -0.50j",
        "  1.50  +2.00j,  0.00  -1.00j\n  3.00  +0.00j,  4.00  -0.50j",
    ],
)
def test_complex_numbers(tmp_path, text):
    assert table(tmp_path, text).tolist() == [[1.5 + 2j, -1j], [3, 4 - 0.5j]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n1,1,2\n", "4 x 3"),
        ("1,2\n3,x", "line 2: 'x' is not a number"),
        ("5,x,3\n4,5,6\n7,8,9", "line 1: 'x' is not a number"),
        ("1,2,3\n4,,6\n7,8,9", "line 2: a value is missing"),
        ("1,2,3\n4,5\n7,8,9", "line 2 has 2 values"),
        ("1,2\n3,(4)", r"'\(4\)' is not a number"),
        ("1,234\t2\n3\t4", "decimals or thousands; pass --decimal"),
        ("1,5;2.5\n3;4", "'2.5' is not a number with the decimal mark ','"),
        ("  1.0e+03 *\n\n 1.5 2\n 3 4", "common factor"),
        ('"","a","b"\n"1",5,6\n"2",7,8\n"3",9,1', "3 x 2"),
        ("a,b\nNA,NA\n1,2\n3,4", "line 2: 'NA' is not a number"),
        ("1.234;2.500\n3.000;12", "decimals or thousands"),
        ("{{1, 2},\n {3, 4}}", "Export"),
        ("1,2\n3,4\n\n1,2,3\n4,5,6\n7,8,9", "differ in size"),
        ("3\n1,2,3\n4,5,6", "line 1 has 1 values"),
        (",x,y\na,5,2\nb,3,4\ntotal,8,6", "3 x 2"),
        ("a,5,2\nb,3,4\nc,8,6", "3 x 2"),
        (",a,b,c\na,1.0,0.5,\nb,0.5,1.0,\nc,,,", "a value is missing"),
        ("a,b,c\n,,\n,1.0,0.5\n,0.5,1.0", "a value is missing"),
        ("*** *** ***\n*** 1 0.5\n*** 0.5 1", "is not a number"),
        ("a,b,c\n,0,1\n4,5,6\n2,7,8", "a value is missing"),
        ("Matrix A\n1 5 3\n2 5 6\n3 8 9", "a place for an index"),
        ("+-+-+\n|4|7|\n+-+-+\n|2|9|\n+-+-+", "line 3 has 1 values"),
        ("nothing here", "no numbers"),
    ],
)
def test_what_is_unclear_names_its_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        table(tmp_path, text)


def test_thousands(tmp_path):
    assert table(tmp_path, "1,234\t2\n3\t4", decimal=".")[0, 0] == 1234
    assert table(tmp_path, "1,234\t2\n3\t4", decimal=",")[0, 0] == 1.234
    assert table(tmp_path, '"1,234.5",2\n3,4')[0, 0] == 1234.5
    assert table(tmp_path, "1.234,5;2\n3;4")[0, 0] == 1234.5


@pytest.mark.parametrize("corner", ["NA", "", "#DIV/0!", "#WERT!", "x", "1.2.x", "i"])
@pytest.mark.parametrize(
    "rest",
    [
        ",2,3\n2,5,6\n3,6,10",
        ",0,0\n0,1,0\n0,0,-1",
        ",1,2\n3,4,5\n6,7,8",
        ",1,2\n1,0,1\n2,1,0",
    ],
)
def test_a_bad_first_cell_does_not_turn_entries_into_labels(tmp_path, corner, rest):
    with pytest.raises(ValueError, match=r"line 1: .*--labels"):
        table(tmp_path, corner + rest)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("name", [None, "site"])
@pytest.mark.parametrize("columns", [[0, 1, 2], [1, 2, 3], [10, 20, 50], [*"abc"]])
@pytest.mark.parametrize("rows", [[0, 1, 2], [1, 2, 3], [10, 20, 50], [*"ABC"]])
def test_data_frames_saved_and_printed(tmp_path, rows, columns, name, symmetric):
    frame = pd.DataFrame(A + symmetric * A.T, pd.Index(rows, name=name), columns)
    for text in (frame.to_csv(), frame.to_string()):
        assert_allclose(table(tmp_path, text), frame, atol=1e-6)


def test_quotes_settle_the_labels_of_a_symmetric_table(tmp_path):
    text = '"","5","7"\n"5",0,1\n"7",1,0'
    assert table(tmp_path, text).tolist() == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="--labels"):
        table(tmp_path, text.replace('"', ""))


@pytest.mark.parametrize("block", ["#matrix 1\n4 7\n2 2\n", "A\n,4,7\n,2,2\n"])
def test_a_title_parts_two_matrices(tmp_path, block):
    (tmp_path / "a.csv").write_text(2 * block)
    found = read_tables(tmp_path / "a.csv", Spelling(), [])
    assert found.tolist() == [[[4, 7], [2, 2]]] * 2


def test_a_skipped_corner_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("site,1,2\nA,1.5,2\nB,3,4")
    read_tables(tmp_path / "a.csv", Spelling(), notes := [])
    assert "the corner 'site'" in notes[0]


def test_a_cell_of_one_matrix_in_version_7_3(solved):
    def fill(file, add):
        item = add(file.require_group("#refs#"), "a", A).ref
        add(file, "M", np.array([[item]], h5py.ref_dtype), "cell")

    save_as_hdf5("a.mat", fill)
    solved("a.mat", expected=TRUTH.eigenvalues[:1])


@pytest.mark.parametrize("flag", ["--l", "--la", "--lay"])
def test_abbreviations_keep_their_meaning(flag, solved):
    np.savez("a.npz", M=PAGES)
    assert "d x d x N" in solved("a.npz", flag, "last", "--v", "M")


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jtri {jt.__version__}\n"


def test_the_flag_settles_what_is_a_label(tmp_path):
    text = "i,0,0\n0,1,0\n0,0,-1"
    assert_array_equal(table(tmp_path, text, labels="none"), np.diag([1j, 1, -1]))
    assert_array_equal(table(tmp_path, text, labels="both"), np.diag([1, -1]))
    expected = [[1, 2], [3, 4]]
    assert table(tmp_path, "7,9\n1,2\n3,4", labels="columns").tolist() == expected
    assert table(tmp_path, "A\n7,1,2\n9,3,4", labels="rows").tolist() == expected
    assert table(tmp_path, "0 1\n0 1 2\n1 3 4", labels="rows").tolist() == expected
    assert table(tmp_path, ",0,1\n0,1,2\n1,2,4").tolist() == [[1, 2], [2, 4]]


@pytest.mark.parametrize(
    "gap", ["\n", "# next\n", "#M1\n", "\nMatrix 7\n\n", ",,\n3\n"]
)
def test_several_matrices_in_one_compressed_file(gap, solved):
    with gzip.open("a.csv.gz", "wt") as stream:
        for matrix in TRUTH.matrices:
            stream.write(gap)
            np.savetxt(stream, matrix, delimiter=",")
    assert "3 matrices" in solved("a.csv.gz")


@pytest.mark.parametrize("field", ["real", "integer"])
@pytest.mark.parametrize(
    ("layout", "text"),
    [("array", "2 2\n{}\n0\n0\n2\n"), ("coordinate", "% a\n2 2 2\n1 1 {}\n2 2 2")],
)
def test_matrix_market_values_are_read_whole(layout, text, field, solved, capsys):
    def save(value):
        with open("a.mtx", "w") as stream:
            stream.write(f"%%MatrixMarket matrix {layout} {field} general\n")
            stream.write(text.format(value))

    for value, number in [("1.5D+02", 150), ("+1.5", 1.5), ("15d-1", 1.5)]:
        save(value)
        solved("a.mtx", expected=[[number, 2]])
    for value in ["1,5", "1.5x", "1.5 2.5", "1/2", "1.5+102"]:
        save(value)
        assert main(["a.mtx"]) == 1
        assert value in capsys.readouterr().err


def test_complex_single_precision_in_version_7_3(solved):
    matrix = np.array([[1 + 2j, 3], [0, 4j]], np.complex64)
    save_as_hdf5("a.mat", lambda file, add: add(file, "M", matrix, "single"))
    solved("a.mat", expected=[[1 + 2j, 4j]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("array real general\n0 0\n", "empty"),
        ("array real general\n0 3\n", "empty"),
        ("coordinate real general\n", "empty"),
        ("array real symmetric\n2 2\n4\n9\n", "3 values, not 2"),
        ("array real skew-symmetric\n3 3\n4\n9\n", "3 values, not 2"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_matrix_market_triangles_are_counted(text, cause, tmp_path, capsys):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {text}")
    assert main([str(tmp_path / "a.mtx")]) == 1
    assert cause in capsys.readouterr().err


def test_a_line_may_give_the_shape_of_a_stack(tmp_path):
    (tmp_path / "a.txt").write_text("3 2 2\n" + "1 2\n2 4\n\n" * 3)
    assert (
        read_tables(tmp_path / "a.txt", Spelling(), []).tolist()
        == [[[1, 2], [2, 4]]] * 3
    )
    assert table(tmp_path, "3 3\n0 1 2\n1 0 1\n2 1 0")[2].tolist() == [2, 1, 0]
