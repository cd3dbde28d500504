"""Arrays inside structs, cell arrays and groups."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from milac_hw import InputError
from milac_hw.files import read_array
from support import gaussian

A, B = gaussian(1, 2, 2, 3)


def cells(*items):
    array = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        array[0, place] = item
    return array


def put_73(group, name, value):
    if isinstance(value, dict):
        kind, item = "struct", group.create_group(name)
        for key, field in value.items():
            put_73(item, key, field)
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        references = [[put_73(store, str(len(store)), each).ref] for each in value[0]]
        kind, item = "cell", group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
    else:
        stored = np.atleast_2d(value).T
        parts = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        kind, item = "double", group.create_dataset(name, data=parts)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put_73(file, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def octave_text(name, value):
    if isinstance(value, dict):
        kind, body = "scalar struct", f"# ndims: 2\n 1 1\n# length: {len(value)}\n"
        body += "".join(octave_text(*field) for field in value.items())
    elif np.asarray(value).dtype == object:
        kind, body = "cell", f"# rows: 1\n# columns: {value.size}\n"
        body += "".join(octave_text("<cell-element>", each) for each in value[0])
    elif np.ndim(value):
        kind, body = "complex matrix", f"# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n"
        body += "".join(f" ({z.real},{z.imag})\n" for z in value.ravel("F"))
    else:
        kind, body = "scalar", f"{value}\n"
    return f"# name: {name}\n# type: {kind}\n{body}\n\n"


def save_octave(path, variables):
    Path(path).write_text("".join(octave_text(*variable) for variable in variables.items()))


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73, save_octave])
def test_structs_and_cell_arrays(save):
    save("a.mat", {"n": 4.0, "ch": {"f": 1e9, "up": {"H": A}}})
    assert np.array_equal(read_array("a.mat"), A)
    save("a.mat", {"W": B, "ch": {"H": A}, "R": cells(A, B), "mixed": cells(A, B.T)})
    with pytest.raises(InputError, match=r"several arrays, .*ch\.H \(2×3\)"):
        read_array("a.mat")
    for name, right in {"W": B, "ch": A, "ch.H": A, "R": np.dstack([A, B]), "R{2}": B, "mixed{2}": B.T}.items():
        assert np.array_equal(read_array("a.mat", name), right), name


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73, save_octave])
def test_a_field_of_cells_of_structs(save):
    def site(*channels):
        return {"user": cells(*({"link": {"H": channel}, "number": 1.0} for channel in channels))}

    save("a.mat", {"site": cells(site(A, B, 2 * A), site(-A, -B, -2 * A))})
    first = np.dstack([A, B, 2 * A])
    for name, right in {
        "site{1}.user.link.H": first,
        "site{2}.user{:}.link.H": -first,
        "site{1}.user.link": first,
        "site{2}.user{2}": -B,
        "site.user.link.H": np.stack([first, -first], axis=-1),
    }.items():
        assert np.array_equal(read_array("a.mat", name), right), name


def test_an_array_of_structs():
    scipy.io.savemat("a.mat", {"user": np.array([(A, "near"), (B, "far")], [("H", object), ("name", object)])})
    assert np.array_equal(read_array("a.mat"), np.dstack([A, B]))
    assert np.array_equal(read_array("a.mat", "user(2).H"), B)


def test_matlab_version_4():
    scipy.io.savemat("a.mat", {"A": A}, format="4")
    assert np.array_equal(read_array("a.mat"), A)


@pytest.mark.parametrize("names", [None, "real,imag", "Re,Im"])
@pytest.mark.parametrize("shape", [(5,), (2, 3), (2, 3, 4, 1, 2)])
def test_plain_hdf5_keeps_its_axes(names, shape):
    array = gaussian(2, *shape)
    with h5py.File("a.h5", "w") as file:
        file["site/up/H"] = array if names is None else np.rec.fromarrays([array.real, array.imag], names=names)
        file["site/carrier"], file["note"] = 1e9, "indoors"
    assert np.array_equal(read_array("a.h5"), array)
    with h5py.File("a.h5", "r+") as file:
        file["site/down/H"] = np.eye(2, dtype=int)
    with pytest.raises(InputError, match="several arrays, site/down/H"):
        read_array("a.h5")
    assert np.array_equal(read_array("a.h5", "site/up/H"), array)
    assert np.array_equal(read_array("a.h5", "/site/down/H"), np.eye(2))


def test_a_compound_that_is_not_complex_is_refused():
    with h5py.File("a.h5", "w") as file:
        file["H"] = np.rec.fromarrays([A.real, A.imag], names="size,angle")
    with pytest.raises(InputError, match="fields size, angle"):
        read_array("a.h5")
