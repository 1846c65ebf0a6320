"""The one way in for channels, which tells paths from matrices by what the file holds."""

from thzjrc.errors import require
from thzjrc.io.channels import ChannelFile, sizes_of
from thzjrc.io.choosing import fitting
from thzjrc.io.containers import UnknownKind
from thzjrc.io.deepmimo import is_scenario, is_version_3, read_scenario, read_version_3
from thzjrc.io.insite import is_p2m, read_p2m
from thzjrc.io.matlab import unindexed
from thzjrc.io.options import FileOptions
from thzjrc.io.path_arrays import path_columns, read_path_arrays
from thzjrc.io.path_names import Traced
from thzjrc.io.path_table import find_path_table, read_path_table
from thzjrc.io.paths import PathFile
from thzjrc.io.quadriga import as_matrices, quadriga_links
from thzjrc.io.source import Channels
from thzjrc.physics import System


def open_file(options: FileOptions, system: System, most: int | None = None) -> Channels:
    """At most the first `most` channels. The file overrules those fields of `system` that are not `options.fixed`."""
    with options.missing:
        return _opened(options, system, most)


def _opened(options: FileOptions, system: System, most: int | None) -> Channels:
    if options.content is None and is_scenario(options.channel):
        return PathFile(options, system, read_scenario(options), most)
    if options.content is None and is_version_3(options.channel):
        return PathFile(options, system, read_version_3(options), most)
    try:
        arrays = options.arrays()
    except UnknownKind as error:
        return PathFile(options, system, _read_text(options, error), most)

    if links := quadriga_links(arrays, options):
        options = as_matrices(arrays, links, options, system)
        source = ChannelFile(options, system, options.arrays(), most)
        source.notes.append("the file is read as QuaDRiGa's: a snapshot is a sample, and its paths are added.")
        return source

    groups = path_columns(arrays, options.variable)
    columns = {name for names in groups.values() for name in names.values()}
    others = {name: stored for name, stored in arrays.items() if name not in columns and unindexed(name) not in columns}
    sizes = sizes_of(system, options)
    # Tracers save more about each path than we read, and none of that is a complex matrix.
    matrices = (
        groups and not options.variable and fitting({n: s for n, s in others.items() if not s.is_real}, options, sizes)
    )
    if groups and not matrices:
        require(len(groups) == 1, f"{options.channel} holds paths in {', '.join(groups)}. Choose one with variable=.")
        return PathFile(options, system, read_path_arrays(arrays, next(iter(groups.values())), options), most)

    source = ChannelFile(options, system, others if groups else arrays, most)
    require(
        options.axes or source.name != "a" or "tau" not in arrays or source.axes.count("sample") < 3,
        f"a and tau in {options.channel} are an impulse response, whose paths would be taken for samples. Save the "
        "frequency response instead, or add the paths' angles.",
    )
    if groups:
        source.notes.append(f"the file holds paths too; variable={min(columns)} reads those.")
    return source


def _read_text(options: FileOptions, no_container: UnknownKind) -> Traced:
    if is_p2m(options.channel):
        options.chosen_transmitter(["0"])
        return read_p2m(options.channel)
    if (table := find_path_table(options.channel)) is None:
        raise UnknownKind(f"{no_container} A table of paths needs a header row with their names.") from None
    return read_path_table(table, options)
