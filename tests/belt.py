"""belt-sim's files for a sorter, and its truth beside a processor's events."""

import numpy as np

_BOUNDS = "first_row", "last_row", "first_sample", "last_sample"


def write_belt_files(belt, folder, without=()):
    """The flags for its references and its materials, the belt among them."""
    dark, white, *_ = belt.save_references(folder)
    known = dict(zip((*belt.names, "belt"), (*belt.spectra, belt.belt), strict=True))
    known = {name: spectrum for name, spectrum in known.items() if name not in without}
    table, header = np.column_stack([belt.wavelengths_nm, *known.values()]), ",".join(known)
    materials = folder / "materials.csv"
    np.savetxt(materials, table, delimiter=",", header=f"wavelength_nm,{header}", comments="")
    return [f"--dark={dark}", f"--white={white}", f"--materials={materials}"]


def mismatches(objects, ended):
    """The objects without an event of their name within one pixel, and the events left over."""
    left, lacking = list(ended), []
    for each in objects:
        for event in left:
            near = all(abs(event[key] - getattr(each, key)) <= 1 for key in _BOUNDS)
            if near and event["name"] == each.name:
                left.remove(event)
                break
        else:
            lacking.append(each)
    return lacking + left


def naming_shares(belt, known, results):
    """The known objects' share with over 0.6 of the right name, and the rest's with any name."""
    truth = belt.labels(0, belt.recipe.lines)
    named = np.full(truth.shape, -1)
    for result in results:
        for name in known:
            share = result.abundances[:, np.equal(result.labels, name)].sum(axis=1)
            named[result.row, share > 0.6] = belt.names.index(name)
    is_known = np.isin(truth, [belt.names.index(name) for name in known])
    return np.mean(named[is_known] == truth[is_known]), np.mean(named[~is_known] >= 0)


def with_bad_elements(arrays, share, side, seed=0):
    """Copies of raw lines (n, samples, bands) from one detector, of which this share is bad.

    Elements are dead, stuck, hot or noisy, alone or in clusters of up to side x side.
    """
    random = np.random.default_rng(seed)
    kinds = np.zeros(arrays[0].shape[1:], int)
    while np.mean(kinds > 0) < share:
        column, band = random.integers(kinds.shape)
        width, height = random.integers(1, side + 1, 2) if random.random() < 0.3 else (1, 1)
        kinds[column : column + width, band : band + height] = random.integers(1, 6)
    spoilt = [array.copy() for array in arrays]
    for lines in spoilt:
        noisy = lines[:, kinds == 5]
        lines[:, kinds == 1] = random.normal(100, 3, lines[:, kinds == 1].shape)
        for kind, level in (2, 0), (3, 1500), (4, 4095):
            lines[:, kinds == kind] = level
        lines[:, kinds == 5] = (noisy + random.normal(0, 150, noisy.shape)).clip(0, 4095)
    return spoilt
