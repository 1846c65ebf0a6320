"""The ways in which people save channels. Each gives the right channels, or a message with the way out."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from helpers import TINY, cases, keys_asked_for, refuse, succeed

import thzjrc
from thzjrc import UserError

H = cases(TINY, 5, dense=True).channel[:, 0].numpy()  # [sample, rx, tx] = [5, 4, 16]
DIGITAL = {"system": "tiny", "eta": 1, "method": "digital"}
ONE_STREAM = {"system": "tiny", "system.streams": 1}


def read(channel, **keys):
    return np.asarray(thzjrc.read_channels(channel, **{"system": "tiny"} | keys))


def notes(channel, **keys):
    return " ".join(thzjrc.read_channels(channel, **{"system": "tiny"} | keys).notes)


def digital_rate(channels, snr_db=10, streams=2):
    values = np.linalg.svd(channels, compute_uv=False)[..., :streams]
    return np.log2(1 + 10 ** (snr_db / 10) / streams * values**2).sum(-1)


def cells(values):
    array = np.empty(len(values), object)
    for place, value in enumerate(values):
        array[place] = value
    return array


def structs(field, values):
    return np.array([(value,) for value in values], [(field, object)])


def octave_text(name, value):
    head = f"# name: {name}\n"
    if isinstance(value, list):
        inside = "".join(octave_text("<cell-element>", each) for each in value)
        return f"{head}# type: cell\n# rows: 1\n# columns: {len(value)}\n{inside}\n"
    if isinstance(value, dict):
        inside = "".join(octave_text(*item) for item in value.items())
        return f"{head}# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{inside}\n"
    if isinstance(value, str):
        return f"{head}# type: string\n# elements: 1\n# length: {len(value)}\n{value}\n\n"
    rows = value if value.ndim == 2 else value.reshape(-1, 1, order="F")
    size = "# rows: {}\n# columns: {}" if value.ndim == 2 else "# ndims: 3\n {} {} {}"
    numbers = "".join("".join(f" ({z.real!r},{z.imag!r})" for z in row.tolist()) + "\n" for row in rows)
    return f"{head}# type: complex matrix\n{size.format(*value.shape)}\n{numbers}\n"


def save_octave_text(path, **variables):
    Path(path).write_text("# Created by Octave 8\n" + "".join(octave_text(*item) for item in variables.items()))


def matlab_pairs(array):
    return np.rec.fromarrays([array.real.T, array.imag.T], [("real", "f8"), ("imag", "f8")])


def save_octave_hdf5(path, **variables):
    def put(group, value):
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_("cell" if isinstance(value, list) else "complex matrix")
        if isinstance(value, list):
            group["value/dims"] = [len(value), 1]
            for place, each in enumerate(value):
                put(group.create_group(f"value/_{place}"), each)
        else:
            group["value"] = matlab_pairs(value)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file.create_group(name), value)


def save_mat73_cells(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = [file.create_dataset(f"#refs#/{k}", data=matlab_pairs(each)) for k, each in enumerate(H)]
        file.create_dataset("C", data=[[each.ref] for each in stored], dtype=h5py.ref_dtype)
        file["C"].attrs["MATLAB_class"] = np.bytes_("cell")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


FORMS = {
    "cells": lambda path: scipy.io.savemat(path, {"C": cells(H)}),
    "nested cells": lambda path: scipy.io.savemat(path, {"C": cells([cells([each]) for each in H])}),
    "structs": lambda path: scipy.io.savemat(path, {"user": structs("channel", H)}),
    "structs in cells": lambda path: scipy.io.savemat(path, {"bs": {"user": cells([{"channel": h} for h in H])}}),
    "parts in structs": lambda path: scipy.io.savemat(path, {"u": cells([{"re": h.real, "im": h.imag} for h in H])}),
    "7.3 cells": save_mat73_cells,
    "octave text": lambda path: save_octave_text(path, about="five channels", H=H.transpose(1, 2, 0)),
    "octave text cells": lambda path: save_octave_text(path, out={"C": list(H)}),
    "octave hdf5": lambda path: save_octave_hdf5(path, H=H.transpose(1, 2, 0)),
    "octave hdf5 cells": lambda path: save_octave_hdf5(path, C=list(H)),
}


@pytest.mark.parametrize("form", FORMS)
def test_matlab_and_octave_forms_need_no_key(form):
    FORMS[form]("H.mat")
    assert np.array_equal(read("H.mat"), H[:, None])


def test_version_4_holds_one_matrix():
    scipy.io.savemat("H.mat", {"H": H[0]}, format="4")
    assert np.array_equal(read("H.mat"), H[:1, None])


def test_an_octave_file_that_is_cut_short_is_refused():
    save_octave_text("H.mat", H=H[0])
    Path("H.mat").write_text(Path("H.mat").read_text()[:-12])
    with pytest.raises(UserError, match="truncated"):
        read("H.mat")


def test_cells_of_unequal_size_are_listed_and_one_can_be_picked():
    scipy.io.savemat("H.mat", {"C": cells([H[0, :, :4], H[1, :, :8], H[2]])})
    for keys in ({"variable": "C"}, {"system.tx": [5, 1]}, {"system.tx": [2, 1], "system.rf_chains": 2}):
        with pytest.raises(UserError, match=r"(?=.*C\{2\} \[4,8\])(?=.*variable=C\{)"):
            read("H.mat", **keys)
    assert "C{2} [4,8]" in notes("H.mat") and np.array_equal(read("H.mat"), H[2:3, None])
    succeed("design", "system=tiny", "system.tx=[8,1]", "eta=1", "channel=H.mat", "variable=C{2}")


@pytest.mark.parametrize(
    "real, imaginary",
    [("H_real", "H_imag"), ("h_re", "h_im"), ("Hr", "Hi"), ("realH", "imagH"), ("real", "imag"), ("H_I", "H_Q")],
)
def test_parts_whose_names_pair_up_are_one_channel(real, imaginary):
    np.savez("H.npz", **{imaginary: H.imag, real: H.real})
    assert np.array_equal(read("H.npz"), H[:, None]) and np.array_equal(read("H.npz", variable=real), H[:, None])


def test_two_real_arrays_with_other_names_are_not_guessed_at():
    with pytest.raises(UserError, match=r"variable=A\+B"):
        read({"A": H.real, "B": H.imag})
    assert np.array_equal(read({"A": H.real, "B": H.imag}, variable="A+B"), H[:, None])
    with pytest.raises(UserError, match="magnitude and a phase"):
        read({"H_abs": np.abs(H), "H_phase": np.angle(H)})


@pytest.mark.parametrize("axis", range(4))
def test_parts_along_an_axis_are_never_guessed_and_read_once_told(axis):
    stacked, axes = np.stack([H.real, H.imag], axis), ["sample", "rx", "tx"]
    axes.insert(axis, "part")
    with pytest.raises(UserError, match="real and imaginary parts") as raised:
        read(stacked)
    assert f"axes=[{','.join(axes)}]" in str(raised.value)
    assert np.array_equal(read(stacked, axes=axes), H[:, None])


def test_a_real_array_is_no_channel_whatever_its_axes():
    with pytest.raises(UserError, match="is real"):
        read(np.stack([H.real, H.imag], 1), axes=["sample", "subcarrier", "rx", "tx"])
    for magnitudes in (abs(H), abs(H) + 0j, H.real.astype(complex)):
        with pytest.raises(UserError, match="is real.*phases"):
            read(magnitudes)
    pair = np.stack([H.real, H.imag]).reshape(2, 5, 4, 1, 16, 1, 1)
    with pytest.raises(UserError, match="real and imaginary parts"):
        read(pair, layout="sionna")


def test_conjugate_serves_those_who_write_h_hermitian_x():
    theirs = H.conj().transpose(0, 2, 1)
    keys = DIGITAL | {"axes": ["sample", "tx", "rx"]}
    assert keys_asked_for(read, theirs, axes=keys["axes"]) == {"conjugate": "true"}
    for conjugate in (True, False):
        beams = thzjrc.design(theirs, conjugate=conjugate, **keys)
        delivered = digital_rate(H @ beams.f_rf @ beams.f_bb[:, 0])
        np.testing.assert_allclose(beams.rate, digital_rate(H), rtol=1e-4)
        assert np.allclose(delivered, beams.rate, rtol=1e-4) == conjugate


def panel(order, azimuth=25, elevation=110):
    """A receiver in that direction, as seen by 4 × 4 ports in the yz-plane that count in `order`."""
    azimuth, elevation = np.radians([azimuth, elevation])
    cosines = {"y": np.sin(azimuth) * np.sin(elevation), "z": np.cos(elevation)}
    slow, fast = (np.exp(1j * np.pi * np.arange(4) * cosines[a[-1]] * (-1) ** (len(a) - 1)) for a in order)
    return np.kron(slow, fast)


@pytest.mark.parametrize(
    "layout, order, shape",
    [
        ("deepmimo", ("z", "y"), (1, 1, 16, 1)),
        ("deepmimo", ("z", "y"), (1, 16, 1)),
        ("sionna_rt", ("y", "-z"), (1, 1, 1, 16, 1, 1)),
        ("teramimo", ("z", "y"), (1, 16, 1, 1)),
        ("altmin", ("-y", "-z"), (1, 16, 1)),
    ],
)
@pytest.mark.parametrize("typed", [{}, {"system.plane": "yz"}, {"system.spacing": 0.5}])
def test_a_layout_brings_its_geometry_and_keeps_it_beside_a_typed_key(layout, order, shape, typed):
    keys = {"system": {"tx": [4, 4], "streams": 1}, "layout": layout} | typed
    if layout == "teramimo" and "system.spacing" not in typed:
        assert list(keys_asked_for(thzjrc.read_channels, panel(order).reshape(shape), **keys)) == ["system.spacing"]
        keys["system.spacing"] = 0.5
    beams = thzjrc.design(panel(order).reshape(shape), [[25, 110]], **DIGITAL | keys)
    assert beams.gain_db[0] == pytest.approx(10 * np.log10(16), abs=1e-3)


def test_teramimos_subbands_are_one_wideband_channel():
    wide = np.random.default_rng(0).normal(size=(6, 4, 16, 2)) @ [1, 1j]
    scipy.io.savemat("H.mat", {"CH_Response": {"H": wide.reshape(2, 3, 4, 16).transpose(2, 3, 1, 0)}})
    np.testing.assert_allclose(read("H.mat", layout="teramimo"), wide[None], rtol=1e-6)


def test_two_polarisations_are_named_and_one_can_be_picked():
    both = np.concatenate([H, H[::-1]], -1).reshape(5, 4, 1, 32, 1, 1)
    with pytest.raises(UserError, match="polarisation=0"):
        read(both, layout="sionna_rt")
    assert np.array_equal(read(both, layout="sionna_rt", polarisation=1), H[::-1, None])
    interleaved = np.stack([H, H[::-1]], -1)
    assert np.array_equal(read(interleaved, axes=["sample", "rx", "tx", "polarisation"], polarisation=0), H[:, None])


def test_targets_that_the_array_cannot_tell_apart_get_a_note():
    np.save("H.npy", H)
    job = ("system=tiny", "channel=H.npy", "targets=[[-20,90],[20,90]]", "overwrite=true")
    assert "'system.tx=[1,16]' could" in succeed("design", *job, "system.tx=[16,1]")
    assert "cannot tell" not in succeed("design", *job, "system.tx=[1,16]")


def test_a_link_budget_keeps_the_files_own_path_loss():
    weak = H * 10 ** (np.array([-100, -103, -97, -110, -100]) / 20)[:, None, None]
    beams = thzjrc.design(weak, tx_power_dbm=30, **DIGITAL | {"system.bandwidth_ghz": 0.1})
    np.testing.assert_allclose(beams.rate, digital_rate(weak, 30 + 174 - 80 - 10), rtol=1e-4)


def test_an_estimate_is_scored_on_its_truth_and_never_on_itself():
    estimate = H + 0.7 * H[::-1]
    np.savez("H.npz", H_est=estimate, H_true=H)
    job = ("system=tiny", "eta=1", "channel=H.npz", "variable=H_est")
    for same in (["true_channel=./H.npz"], ["true_variable=H_est"]):
        assert "are the same" in refuse("design", *job, *same)
    beams = thzjrc.design("H.npz", variable="H_est", true_variable="H_true", **DIGITAL)
    precoder = np.linalg.svd(estimate)[2][:, :2].conj().transpose(0, 2, 1)
    np.testing.assert_allclose(beams.rate, digital_rate(H @ precoder), rtol=1e-4)


def test_rows_are_samples_when_the_axes_say_so():
    beams = thzjrc.design(H[:4, 0], axes=["sample", "tx"], **DIGITAL | ONE_STREAM)
    np.testing.assert_allclose(beams.rate, digital_rate(H[:4, :1], streams=1), rtol=1e-4)


@pytest.mark.parametrize("method", ["digital", "mmo", "carrier", "beam_split", "direct"])
@pytest.mark.parametrize("live", [[0, 1, 3, 4], [1, 2, 3], [1, 3]])
def test_null_subcarriers_are_neither_designed_for_nor_counted(method, live):
    wide = np.zeros((5, 5, 4, 16), complex)
    wide[:, live] = H[:, None]
    keys = {"system": "tiny", "system.structure": "full", "system.bandwidth_ghz": 0.01, "subcarrier_order": "rising"}
    assert f"{5 - len(live)} of the 5 subcarriers are null" in notes(wide, subcarrier_order="rising")
    beams, narrow = (thzjrc.design(channel, eta=1, method=method, **keys) for channel in (wide, H))
    np.testing.assert_allclose(beams.rate, narrow.rate, atol=0.02)
    assert np.flatnonzero(beams.f_bb.any((0, 2, 3))).tolist() == live


def test_a_store_keeps_the_null_subcarriers_out():
    wide = np.stack([H, 0 * H, H], 1)
    dataset = thzjrc.generate("data", channel=wide, subcarrier_order="rising", system="tiny", scenes=1, workers=1)
    again = thzjrc.read_channels("data")
    assert again.system == dataset.system and np.array_equal(again, wide[:, ::2])
    assert dataset.system.frequencies_ghz == [295, 305] and dataset[0].label.shape == (2, 16, 2)


@pytest.mark.parametrize("zarr_format, chunk", [(3, "c/2/0/0"), (2, "2.0.0")])
def test_a_missing_chunk_is_refused_unless_zeros_were_meant(zarr_format, chunk):
    zarr.create_array("H.zarr", data=H, chunks=(1, 4, 16), zarr_format=zarr_format)
    Path("H.zarr", chunk).unlink()
    with pytest.raises(UserError, match=f"chunk {chunk}.*missing_chunks=zeros"):
        read("H.zarr")
    assert thzjrc.read_channels("H.zarr", system="tiny", missing_chunks="zeros").valid.tolist() == [1, 1, 0, 1, 1]


def test_an_hdf5_chunk_that_was_never_written_is_refused():
    with h5py.File("H.h5", "w") as file:
        file.create_dataset("H", H.shape, H.dtype, chunks=(1, 4, 16))[:3] = H[:3]
    with pytest.raises(UserError, match=r"chunk at \[3, 0, 0\]"):
        read("H.h5")
