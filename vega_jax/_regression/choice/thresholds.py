"""Where one search gives way to another, and how hard each works. Rows count the padding."""

from typing import NamedTuple

# Dynamic programming takes time in the square of its places.
ALWAYS_EXACT_ROWS = 128  # in which it costs less than any other search
CURVED_PLACES = 512  # the most where segments have curves or covariates, since their summaries merge more slowly
UNTILED_PLACES = 512  # up to which tiles take longer to compile than they save a thousand replicates
DEVICE_EXACT_ROWS = 4096  # in which solving every replicate is less work for a GPU than a search and its audit
REPLICATE_START_PLACES = 128  # of one that only gives a replicate's local search its start
# Where a level is one of the observed values, it takes time in the number of levels too.
FEWEST_START_LEVELS = 32  # below which least squares give the better start
MOST_LEVEL_CELLS = 2**23  # levels times rows, which are held at once

# The losses that a penalised search spends on a proof: about a twentieth of a second's worth, for one term.
PROOF_BY_SUMS, PROOF_UNDER_A_LINK, PROOF_BY_TABLE = 2**25, 2**22, 2**20

# The exchange's program grows with the cube of a break's columns, its moves with that of all the breaks' columns,
# and its memory with the sums after each row.
EXCHANGE_COLUMNS_A_BREAK = 6
EXCHANGE_COLUMNS = 64
EXCHANGE_SUMS = 2**24
SPIKELESS_ROWS = 128  # in which an exchange's grid is fine enough to meet any spike
SHORT_ROWS = 1024  # beyond which a jump's loss, rough from row to row, needs the GA's sweeps of every row

# Compiling takes longer than a short search, so sizes are rounded up, and problems share a program.
SHARED_CAPACITY = 10  # segments, to a multiple of this
SHARED_ROWS = (128, 512)  # rows, to one of these
MOST_ROUNDED_ROWS = 16_384  # and for a GA on moments, which spare rows cost little, to a power of two


class Effort(NamedTuple):
    """How hard a search works."""

    grid: int  # places in a dynamic program that gives a start
    tries: int  # candidates of each kind of move, where segments are coupled
    exhaustive: int  # rows up to which levels or lines with jumps try every partition
    descents: int = 0  # of the exchange, where a break adds one column; with more, each takes longer
    patience: int = 0
    spare_rows: bool = False  # whether to pad further, so that series of other lengths share a program
    refits: int = 0  # further descents for each break, where every move is judged by a fit to all the rows
    reach: int = 0  # in rows, of the last shift moves
    band: int | None = None  # for replicates alone: that of the GA's grid, or 0 to go without
    local: bool = False  # whether, among many breaks, each stays between its neighbours
    shortlist: int = 256  # places that give a change of variance its start
    rough: bool = False  # whether a penalised search stops at its first shortlist
    by_rows: int = 0  # rows up to which joined lines are exchanged without prefix sums, which float32 cannot hold


# One answer, one of many candidates for it, one of a stack of series, and a layer of a model.
THOROUGH = Effort(
    grid=2048, tries=128, exhaustive=8192, descents=24, patience=10, spare_rows=True, refits=6, reach=24, shortlist=2048
)
ROUGH = THOROUGH._replace(rough=True)
STACKED = THOROUGH._replace(spare_rows=False)
EMBEDDED = Effort(grid=256, tries=64, exhaustive=256, descents=2, patience=6, refits=2, reach=8, by_rows=SHORT_ROWS)
# One replicate of thousands. These differ only in what is traced, and so share a program.
CLEAR = Effort(grid=8192, tries=64, exhaustive=1024, descents=4, patience=4, band=0, local=True)
FAINT = CLEAR._replace(descents=18, patience=6, refits=2, reach=2, band=64)
BESIDE_ZEROS = FAINT._replace(reach=THOROUGH.reach)  # where least squares are a poor guide to counts
AUDIT = THOROUGH._replace(
    grid=CLEAR.grid, tries=CLEAR.tries, exhaustive=CLEAR.exhaustive, spare_rows=False, band=CLEAR.grid
)
