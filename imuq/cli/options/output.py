"""The options of every command that writes a track."""

from imuq.cli.options.groups import bundle, under
from imuq.settings.output import OutputSettings

_form = under("Track")

output_options = bundle(
    "writing",
    OutputSettings,
    _form("--precision", type=int, default=9, metavar="N", help="Decimals, up to 15. Default: 9."),
)
