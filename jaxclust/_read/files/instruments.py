"""Files that instruments write: cytometers' FCS and SomaScan's ADAT."""

import io
import warnings
from typing import IO

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files.decoding import as_damage, decoded, optional_library
from jaxclust._read.files.grid import Reading, named
from jaxclust._read.files.options import Options
from jaxclust._read.files.vocabulary import Names

_names_acquisition = Names(r"(hdr )?t(ime)?|(event|cell) (length|num(ber)?)|file num(ber)?")


def read_fcs(stream: IO[bytes], options: Options) -> Reading:
    """One row an event, on a linear scale and uncompensated; channels go by their markers."""
    flowio = optional_library("flowio", "an FCS file")
    with as_damage("FCS file"), warnings.catch_warnings(action="ignore"):
        # Many instruments count the end of the data one byte too far.
        file = flowio.FlowData(stream, ignore_offset_error=True, nextdata_offset=0)
        events = file.as_array()
    if int(file.text.get("nextdata", 0)):
        warn("The file holds several data sets, of which the first was read.")
    channels, markers = pd.Index(file.pnn_labels), pd.Index(file.pns_labels).str.strip()
    names = markers.where((markers != "") & ~markers.duplicated(keep=False), channels)
    aside = named(names, options.annotations)
    if options.columns is None and (found := channels.map(_names_acquisition).to_numpy(bool)).any():
        warn(f"Set aside {counted(found.sum(), 'channel')} as annotation: {listed(names[found])}.")
        aside |= found
    table = pd.DataFrame(events, columns=names)
    described = pd.DataFrame({"channel": channels}, names)[~aside]
    return Reading(table.loc[:, ~aside], table.loc[:, aside], described, "FCS")


def read_adat(stream: IO[bytes], options: Options) -> Reading:
    """One row a sample, without the calibrators, buffers and controls; one column a SeqId."""
    somadata = optional_library("somadata", "a SomaScan ADAT file")
    lines = filter(str.strip, decoded(stream.read(), options.encoding).split("\n"))
    with as_damage("ADAT file"), warnings.catch_warnings(action="ignore"):
        cells, *sides, _ = somadata.parse_file(io.StringIO("\n".join(lines)), True)
        samples, aptamers = map(pd.DataFrame, sides)
        if len(cells[-1]) < len(aptamers):
            raise EOFError(f"its last line has {counted(len(cells[-1]), 'value')}")
        values = pd.DataFrame(np.array(cells), columns=aptamers["SeqId"].tolist())
    key = options.id_column or "SampleId"
    if options.id_column and key not in samples:
        raise ValueError(f"there is no column {quoted(key)}, only {listed(samples.columns)}.")
    if key in samples and options.id_column is not False:
        values.index = samples.index = pd.Index(samples.pop(key))
    kinds = samples.get("SampleType", pd.Series("Sample", samples.index))
    kept = (kinds == "Sample").to_numpy()
    if options.rows is None and kept.any() and not kept.all():
        others = listed(list(kinds[~kept].unique()))
        warn(f"Set aside {counted((~kept).sum(), 'row')} whose SampleType is {others}.")
        values, samples = values[kept], samples[kept]
    return Reading(values, samples, aptamers.set_axis(values.columns), "ADAT")
