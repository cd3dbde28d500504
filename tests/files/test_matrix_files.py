"""Matrices as users save them give the clean file's result, or a message that names the cause."""

import contextlib
import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from milac_hw import InputError
from milac_hw.files import read_array, read_matrix
from milac_hw.files._matrix_text import parse_matrix
from support import from_pairs, gaussian, milac, milac_json

A = np.array([[1 + 2j, -0.5, 3j], [4.25 - 1j, 5e-3, -6 - 7.5j]])
TEXTS = {
    "MATLAB writematrix": "1+2i,-0.5+0i,0+3i\n4.25-1i,0.005+0i,-6-7.5i\n",
    "MATLAB window": "A =\n\n   1.0000 + 2.0000i  -0.5000 + 0.0000i   0.0000 + 3.0000i\n"
    "   4.2500 - 1.0000i   0.0050 + 0.0000i  -6.0000 - 7.5000i\n\n",
    "MATLAB mat2str": "A = [1+2i -0.5 3i;4.25-1i 0.005 -6-7.5i];",
    "NumPy savetxt": "# header\n (1e+00+2e+00j)  (-5e-01+0e+00j)  (0+3j)\n (4.25+-1j)  (5e-03+0j)  (-6-7.5j)\n",
    "NumPy print": str(A),
    "NumPy repr": repr(A),
    "tabs": "1+2i\t-0.5\t3i\r\n4.25-i\t5E-3\t-6-7.5I\r\n",
    "German Excel": "sep=;\nMeine Matrix;;\n;;\n1+2i;-0,5;3i\n;;\n4,25-i;0,005;-6-7,5i\n;;\n",
    "quoted decimal commas": '"1+2i","-0,5","3i"\n"4,25-1i","0,005","-6-7,5i"',
    "pandas": ",0,1,2\n0,(1+2j),(-0.5+0j),3j\n1,(4.25-1j),(0.005+0j),(-6-7.5j)\n",
    "pandas, no index": "0,1,2\n(1+2j),(-0.5+0j),3j\n(4.25-1j),(0.005+0j),(-6-7.5j)\n",
    "pandas, no header": "0,(1+2j),(-0.5+0j),3j\n1,(4.25-1j),(0.005+0j),(-6-7.5j)\n",
    "pandas, spaces": " 0 1 2\n0 (1+2j) (-0.5+0j) 3j\n1 (4.25-1j) (0.005+0j) (-6-7.5j)\n",
    "pandas, filtered": "\ta\tb\tc\n4\t(1+2j)\t-0.5\t3j\n9\t(4.25-1j)\t0.005\t(-6-7.5j)\n",
    "pandas, saved twice": ",Unnamed: 0,a,b,c\n0,0,(1+2j),-0.5,3j\n1,1,(4.25-1j),0.005,(-6-7.5j)\n",
    "named index": "antenna,0,1,2\n1,(1+2j),-0.5,3j\n2,(4.25-1j),0.005,(-6-7.5j)\n",
    "row labels": "Row,u1,u2,u3\nleft,1+2i,-0.5,3i\nright,4.25-1i,0.005,-6-7.5i\n",
    "R write.csv2": '"";"V1";"V2";"V3"\n"1";1+2i;-0,5+0i;0+3i\n"2";4,25-1i;0,005+0i;-6-7,5i\n',
    "R write.table": '"x" "y" "z"\n"1" 1+2i -0.5+0i 0+3i\n"2" 4.25-1i 0.005+0i -6-7.5i\n',
    "R print": "        [,1]     [,2]    [,3]\n[1,] 1.00+2i -0.500+0i  0+3.0i\n[2,] 4.25-1i  0.005+0i -6-7.5i\n",
    "parts in columns": "Im a,Re a,b_re,b_im,c_re,c_im\n2,1,-0.5,0,0,3\n-1,4.25,0.005,0,-6,-7.5\n",
    "Octave": "# Created by Octave\n# name: n\n# type: scalar\n4\n\n\n# name: A\n# type: complex matrix\n# rows: 2\n"
    "# columns: 3\n (1,2) (-0.5,0) (0,3)\n (4.25,-1) (0.005,0) (-6,-7.5)\n\n\n",
    "title and column names": "Beamformer 2 of 3\nin1,in2,in3\n\n1 + 2j, \u22120.5, 3j\n4.25 - 1j, .005, -6 - 7.5j,\n",
}


def save_matlab_73(path, **variables):
    """MATLAB's layout: HDF5 behind a 512-byte header, axes reversed, complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            stored = np.atleast_2d(value).T
            file[name] = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "a.npy": lambda path, A, **_: np.save(path, np.asfortranarray(A)),
    "a.npz": np.savez_compressed,
    "a5.mat": lambda path, **variables: scipy.io.savemat(path, variables),
    "a73.mat": save_matlab_73,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_programs_write_it(name, encoding):
    Path("a.csv").write_bytes(TEXTS[name].encode(encoding))
    assert np.array_equal(read_matrix("a.csv"), A)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 4)])
def test_binary_files_keep_their_axes(name, shape):
    SAVERS[name](name, A=(array := gaussian(1, *shape)), M=16)
    assert np.array_equal(from_pairs(milac_json("inspect", name)["matrix"]), array)


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    if not folder.is_dir():
        pytest.skip("this SciPy has no test data")
    angles = np.arange(9)[None] * np.pi / 4
    assert read_array(folder / "testhdf5_7.4_GLNX86.mat") == pytest.approx(angles)
    assert read_array(folder / "testcomplex_7.4_GLNX86.mat") == pytest.approx(np.exp(1j * angles))
    assert np.array_equal(
        read_array(folder / "test3dmatrix_7.4_GLNX86.mat"), np.arange(1, 25).reshape(2, 3, 4, order="F")
    )


@pytest.mark.parametrize("name", list(SAVERS)[1:])
def test_one_of_several_variables_must_be_named(name):
    SAVERS[name](name, A=A, B=A.T)
    assert "A (2×3), B (3×2); name one with --variable" in milac("compile", name, status=2).stderr
    assert milac_json("compile", name, "--variable", "B")["inputs"] == 2
    with pytest.raises(InputError, match="no numeric variable 'C'"):
        read_array(name, "C")


@pytest.mark.parametrize("name", SAVERS)
def test_a_cut_file_is_never_misread(name):
    SAVERS[name](name, A=A)
    whole = Path(name).read_bytes()
    for length in range(0, len(whole), len(whole) // 25):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_array(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1,2,3\n4,5", "line 2: 2 entries, where line 1 has 3"),
        ("1,2\n3,NaN", r"entry \(2, 2\), counting from 1, is NaN"),
        (",1,2\n1,1,0\n0,1,1\n1,0,1", "line 1: an entry is empty in column 1"),
        (";0\n4;1\n7;2\n9;3", "line 1: an entry is empty in column 1"),
        (",0\n0,1.5", "line 1: an entry is empty in column 1"),
        (",1\n1,1", "line 1: an entry is empty in column 1"),
        (",1\n3,0.5\n7,0.25", "line 1: an entry is empty in column 1"),
        (",b\n0.5,1\n0.25,2", "first column has no title"),
        (",b\n1,1\n-1,2", "first column has no title"),
        ("version https://git-lfs.github.com/spec/v1\nsize 5", "git lfs pull"),
        ("1,,2\n3,4,5", "line 1: an entry is empty in column 2"),
        ("#N/A,2\n3,4", "line 1: '#N/A' is not a number"),
        ("1,(0.25)\n3,4", "'.0.25.' is not a number"),
        ("1,2\n3,4e", "line 2: '4e' is not a number"),
        ("1 +2i\n3 +4i", "may be one number or two"),
        ("1,234\t2\n3\t4", "may mark decimals or thousands"),
        ("1.234,5;2\n3;4", "without thousands separators"),
        ("1;2\n#NV;2\n3;4", "line 2: '#NV' is not a number"),
        ("1;2\n#¡VALOR!;2\n3;4", "line 2: '#¡VALOR!' is not a number"),
        ("1,2\n#####,2\n3,4", "line 2: '#####' is not a number"),
        ("NA,NA\n3,4\n5,6", "line 1: 'NA' is not a number"),
        (",a,b\n0,1.5,\n1,2.5,", "an entry may be empty"),
        ("0,1\n0.5,0.25\n1.5,0.75", "may be pandas' header"),
        ("tap,u1,u2\n1,0.5,2\n2,0.5,3\n3,0.5,4", "may be an index"),
        ("a,b,\n0.5,2,0\n0.5,3,1\n0.5,4,2", "last column has no title"),
        ("gain\n0 0.5\n1 0.25", "may be an index"),
        ("gain\n0,5\n1,25", "one number with a decimal comma, or two"),
        ("mag,phase\n0.5,90\n0.25,45", "polar form"),
        ("1,9.91e37\n3,4", "marker for no value"),
        ("1,2\n3,4-9.9e37i", "marker for no value"),
        ("# GHz S RI R 50\n1 0.5 0\n2 0.5 0", "is a Touchstone file"),
        ("freq[Hz];re:Trc1_S11;im:Trc1_S11;\n1e9;0.5;0;", "analyzer's table"),
        ("CITIFILE A.01.01\nNAME MEMORY", "CITI file"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 0.5", "Matrix Market"),
        ("[1 2; 3 4", "may be cut short"),
        ("a,1,2\nb,3,4", "'a' is not a number in column 1"),
        ("A =\n\n   1.0e+03 *\n\n    1.0000    2.0000\n    3.0000    4.0000", r"'\*' is not a number"),
    ],
)
def test_ambiguous_and_broken_text_names_its_cause(text, message):
    Path("a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_matrix("a.txt")


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("gain\n0,05\n-1,25", [[0.05], [-1.25]]),
        (",0,1\n0,5,6\n1,7,8", [[5, 6], [7, 8]]),
        (",1,2\n1,5,6\n2,7,8", [[5, 6], [7, 8]]),
        (",0,1\n9,0.5,2.0\n4,1.5,3.0", [[0.5, 2], [1.5, 3]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0.0,1.0\n0.5,0.25", [[0, 1], [0.5, 0.25]]),
        ("a,b\n1,0.5\n2,0.25", [[1, 0.5], [2, 0.25]]),
        ("# NOTE 1\n#1,2\n####\n3,4", [[3, 4]]),
    ],
)
def test_values_that_look_like_labels_are_kept(text, right):
    assert parse_matrix(text).tolist() == right


def test_a_matrix_has_two_dimensions():
    np.save("a.npy", np.ones((2, 2, 2)))
    assert "shape (2, 2, 2)" in milac("compile", "a.npy", status=2).stderr


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pkl", "a.s2p"])
def test_nothing_is_unpickled(name):
    objects = np.array([Trap(), Trap()])
    np.save("a.npy", objects), np.savez("a.npz", a=objects)
    for pickled in ("a.pkl", "a.s2p"):
        Path(pickled).write_bytes(pickle.dumps(Trap()))
    milac("inspect", name, status=2)
    assert not Path("sprung").exists()


def test_sizes_over_the_limits_are_refused_from_the_header():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    Path("a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.write("a.npy")
    save_matlab_73("a.mat")
    with h5py.File("a.mat", "r+") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(10, 10))
    with Path("a.csv").open("w") as file:
        file.write("1,2\n")
        file.truncate(300 << 20)
    for name in ("a.npy", "a.npz", "a.mat", "a.csv"):
        with pytest.raises(InputError, match="over the limit"):
            read_array(name)


matrices = arrays(
    complex, array_shapes(min_dims=2, max_dims=2), elements=st.complex_numbers(allow_nan=False, allow_infinity=False)
)


@settings(max_examples=200)
@given(matrices, st.sampled_from([",", ", ", "\t", ";", "  "]), st.sampled_from(["{}{}{}i", "({}{}{}j)", "{} {} {}i"]))
def test_any_matrix_reads_back_to_the_last_bit(matrix, delimiter, form):
    def written(value):
        return form.format(repr(value.real), "-" if value.imag < 0 else "+", repr(abs(value.imag)))

    text = "\n".join(delimiter.join(map(written, row)) for row in matrix.tolist())
    decimal_commas = delimiter == ";" and matrix.shape[1] > 1
    assert np.array_equal(parse_matrix(text.replace(".", ",") if decimal_commas else text), matrix)


@settings(max_examples=1000)
@given(st.text("0123+-.,;eij()[] \t\n\"#=a|'", max_size=24) | st.text(max_size=24))
def test_any_text_gives_a_matrix_or_a_plain_error(text):
    with contextlib.suppress(InputError):
        matrix = parse_matrix(text)
        assert matrix.ndim == 2
        assert matrix.size
