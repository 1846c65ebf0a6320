import csv
import json
import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from helpers import QUICK, ROOT, TINY, cases, refuse, succeed

from thzjrc import UserError
from thzjrc.data_gen import open_dataset
from thzjrc.io.opening import open_file
from thzjrc.io.options import FileOptions

H = cases(TINY, 5, dense=True).channel[:, 0].numpy()  # [sample, rx, tx] = [5, 4, 16]
DESIGN = ("system=tiny", "targets=[[60,70],[110,75]]")


def read(path, system=TINY, rx_is_set=True, **options):
    source = open_file(FileOptions(Path(path), fixed=frozenset(["rx"] if rx_is_set else []), **options), system)
    return np.concatenate([source.read(rows) for rows in source.blocks(2)])


def save_hdf5(path, array, name="group/H"):
    with h5py.File(path, "w") as file:
        file[name] = array


def save_mat73(path, array):
    pairs = np.empty(array.shape[::-1], [("real", "f8"), ("imag", "f8")])
    pairs["real"], pairs["imag"] = array.real.T, array.imag.T
    with h5py.File(path, "w", userblock_size=512) as file:
        file["CH_Response/H"] = pairs
        file["CH_Response/H"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "H.npy": np.save,
    "big_endian_fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">c16"))),
    "H.npz": lambda path, array: np.savez_compressed(path, H=array, note=np.array("text"), snr=np.arange(3)),
    "H.mat": lambda path, array: scipy.io.savemat(
        path, {"H": array.transpose(1, 2, 0), "fc": 3e11}, do_compression=True
    ),
    "struct.mat": lambda path, array: scipy.io.savemat(path, {"out": {"link": {"H": array}, "name": "text"}}),
    "v73.mat": lambda path, array: save_mat73(path, array.transpose(2, 1, 0)),
    "H.h5": save_hdf5,
    "H.zarr": lambda path, array: zarr.save_array(path, array),
    "v2.zarr": lambda path, array: zarr.save_group(path, H=array, zarr_format=2),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_container_gives_the_same_channels(name):
    SAVERS[name](name, H)
    assert np.array_equal(read(name, conjugate=False if name == "v73.mat" else None), H[:, None])


@pytest.mark.parametrize("name", [name for name in SAVERS if not name.endswith(".zarr")])
def test_a_truncated_file_is_one_line(name):
    SAVERS[name](name, H)
    os.truncate(name, os.path.getsize(name) // 2)
    assert name in refuse("design", *DESIGN, f"channel={name}") and os.listdir() == [name]


def test_pickles_and_other_kinds_are_one_line():
    np.save("objects.npy", np.array([{}]))
    np.savez("objects.npz", H=np.array([{}]))
    Path("pickle.npy").write_bytes(pickle.dumps(H))
    Path("text.mat").write_text("1,2,3")
    assert all(
        "pickle" in refuse("design", *DESIGN, f"channel={name}")
        for name in ("objects.npy", "objects.npz", "pickle.npy")
    )
    assert "is not a .npy" in refuse("design", *DESIGN, "channel=text.mat")


@pytest.mark.parametrize(
    "layout, array",
    [
        ("sionna", lambda h: h.transpose(0, 2, 3, 1).reshape(3, 2, 4, 1, 16, 1, 3)),
        ("sionna", lambda h: h.transpose(0, 2, 3, 1).reshape(6, 4, 1, 16, 1, 3)),
        ("deepmimo", lambda h: h.transpose(0, 2, 3, 1)),
    ],
)
def test_presets_know_other_tools_axes(layout, array):
    wide = (np.random.default_rng(0).normal(size=(6, 3, 4, 16, 2)) @ [1, 1j]).astype(np.complex64)
    np.save("H.npy", array(wide))
    assert np.array_equal(read("H.npy", layout=layout), wide)


def test_a_preset_aims_targets_in_its_own_plane():
    azimuth, elevation = np.radians([30, 70])
    y, z = np.meshgrid(range(4), range(4))  # DeepMIMO counts along y first
    response = np.exp(1j * np.pi * (y * np.sin(azimuth) * np.sin(elevation) + z * np.cos(elevation)))
    np.save("H.npy", response.reshape(1, 1, 16, 1))
    beam = ("system.tx=[4,4]", "system.rf_chains=1", "system.streams=1", "eta=1", "targets=[[30,70]]")
    assert "12.04 dB on the weakest" in succeed("design", "channel=H.npy", "layout=deepmimo", *beam)


def test_axes_follow_from_the_sizes_or_the_choices_are_named():
    scipy.io.savemat("H.mat", {"H": H[:4].transpose(1, 2, 0)})
    with pytest.raises(UserError, match=r"axes=\[sample,tx,rx\] or axes=\[rx,tx,sample\]"):
        read("H.mat")
    assert np.array_equal(read("H.mat", axes=("rx", "tx", "sample")), H[:4, None])
    scipy.io.savemat("one.mat", {"H": H[0]})
    assert np.array_equal(read("one.mat", axes=("rx", "tx", "subcarrier", "sample")), H[:1, None])
    np.save("leading.npy", H[None])
    assert np.array_equal(read("leading.npy", subcarrier_order="rising"), H[None])
    assert np.array_equal(read("leading.npy", axes=("sample", "sample", "rx", "tx")), H[:, None])
    np.save("one_port.npy", H[:, :1])
    assert np.array_equal(read("one_port.npy", rx_is_set=False), H[:, None, :1])
    np.save("wide.npy", np.stack([H] * 3, 1))
    assert read("wide.npy", subcarrier_order="rising").shape == (5, 3, 4, 16)
    assert "system.tx" in refuse("design", "eta=1", "channel=wide.npy")


def test_several_candidates_are_named():
    np.savez("H.npz", H_test=H[:2], H_train=H)
    assert "(H_test, H_train)" in refuse("design", *DESIGN, "channel=H.npz")
    assert "as [sample,rx,tx]: 5 channel" in succeed("design", *DESIGN, "channel=H.npz", "variable=H_train")


@pytest.mark.parametrize("scale", [1e-9, 1e-60])
def test_the_design_does_not_depend_on_the_files_scale(scale):
    for name, array in (("plain", H), ("scaled", H.astype(complex) * scale)):
        np.save(name, array)
        out = succeed("design", *DESIGN, f"channel={name}.npy", f"out={name}.npz", "solver.outer=5")
    assert "scaled to 0 dB" in out
    np.testing.assert_allclose(np.load("scaled.npz")["f_rf"], np.load("plain.npz")["f_rf"], atol=2e-3)


def test_blocked_and_low_rank_users_keep_their_rows():
    channels = np.concatenate([np.zeros((17, 4, 16)), H[:1], np.ones((1, 4, 16)), np.zeros((20, 4, 16))])
    np.save("H.npy", channels)
    out = succeed("design", *DESIGN, "channel=H.npy")
    beams = np.load("beams.npz")
    assert "37 blocked" in out and "1 channel(s) have rank below" in out
    assert np.flatnonzero(beams["valid"]).tolist() == [17, 18] and beams["f_bb"].shape == (39, 1, 4, 2)
    assert np.isfinite(beams["f_bb"]).all() and np.array_equal(np.isfinite(beams["rate"]), beams["valid"])


def test_a_value_that_is_not_finite_is_refused_by_its_sample():
    np.save("H.npy", np.where(np.arange(5)[:, None, None] == 3, np.inf, H))
    assert "Sample 3" in refuse("generate", "system=tiny", "channel=H.npy", "out=data") and os.listdir() == ["H.npy"]


def test_a_size_past_the_limit_is_refused_without_reading():
    with h5py.File("H.h5", "w") as file:
        file.create_dataset("H", (10**9, 4, 16), "c8", chunks=(1, 4, 16))
    assert "limits" in refuse("design", *DESIGN, "channel=H.h5")


@pytest.mark.draws
def test_a_design_file_holds_what_its_scores_claim():
    np.save("H.npy", H)
    extras = ("system.phase_bits=3", "phases=shifters.csv", "beampattern=beams.png", "combiner=true")
    out = succeed("design", *DESIGN, "channel=H.npy", "out=beams.mat", *extras)
    beams = scipy.io.loadmat("beams.mat")
    link = H @ beams["f_rf"] @ beams["f_bb"][:, 0]
    rates = np.log2(np.linalg.det(np.eye(4) + 5 * link @ link.conj().mT).real)
    np.testing.assert_allclose(beams["rate"][:, 0], rates, rtol=1e-4)
    assert f"rate: {rates.mean():.2f}" in out and json.loads(beams["settings"][0])["system"]["phase_bits"] == 3
    assert beams["w_mmse"].shape == (5, 1, 4, 2) and Path("beams.png").read_bytes().startswith(b"\x89PNG")
    with open("shifters.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5 * TINY.phase_shifters
    for row in rows:
        value = beams["f_rf"][int(row["sample"]), int(row["port"]), int(row["rf_chain"])]
        assert 4 * value == pytest.approx(np.exp(2j * np.pi * int(row["code"]) / 8), abs=1e-4)
    assert "overwrite=true" in refuse("design", *DESIGN, "channel=H.npy", "out=beams.mat")


@pytest.mark.parametrize("method", sorted(file.stem for file in (ROOT / "conf/method").iterdir()))
def test_design_can_name_every_method(method, deepbf):
    np.save("H.npy", np.stack([H[:2]] * 2, 1))
    extra = {"deepbf": [f"checkpoint={deepbf}"], "direct": ["method.steps=8"]}.get(method, [])
    if method in ("zf", "hybrid_zf", "wmmse"):
        np.save("H.npy", np.stack([H[:2, :2]] * 2, 1))
        extra = ["axes=[sample,subcarrier,user,tx]"]
    succeed("design", *DESIGN, "channel=H.npy", "subcarrier_order=rising", f"method={method}", *extra)
    beams = np.load("beams.npz")
    np.testing.assert_allclose(np.linalg.norm(beams["f_rf"][:, None] @ beams["f_bb"], axis=(2, 3)) ** 2, 2, rtol=1e-5)


def test_a_design_from_an_estimate_is_scored_on_the_truth():
    np.save("true", H)
    np.save("copy", H)
    np.save("estimate", H[::-1])
    for out, channel in (("knowing", "copy.npy"), ("guessing", "estimate.npy")):
        succeed("design", "system=tiny", "eta=1", f"channel={channel}", "true_channel=true.npy", f"out={out}.npz")
    assert np.load("guessing.npz")["rate"].mean() < np.load("knowing.npz")["rate"].mean() - 1


def test_users_channels_are_labelled_trained_on_and_scored_only_where_unseen():
    channels = np.insert(H, 1, 0, axis=0)
    np.save("H.npy", channels)
    succeed("generate", "system=tiny", "channel=H.npy", "scenes=4", "workers=1", "out=data")
    samples = open_dataset("data")
    assert len(samples) == 20 and np.array_equal(samples[4].channel[0], channels[2])
    assert zarr.open("data")["channels/valid"][:].tolist() == [True, False, True, True, True, True]
    succeed("inspect", "data", "verify=true")
    succeed("train", *QUICK, "data.path=data", "out=run")
    assert "from sample 5 on" in succeed(
        "evaluate", "channel=H.npy", "deepbf=run/deepbf.ckpt", "logger=csv", "out=report"
    )
    assert json.loads(Path("report/metrics.json").read_text())["trials"] == 1
    np.save("H.npy", channels / 2)
    assert "imported.fingerprint" in refuse("generate", "system=tiny", "channel=H.npy", "scenes=4", "out=data")
