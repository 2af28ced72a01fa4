"""The largest problems that the dense and the sparse algebra take."""

# 400 MB for the matrix in float64. A solve holds a few arrays of that size.
MAX_MATRIX_ENTRIES = 50_000_000
# A sparse matrix's non-zeros, rows and columns together. Its analysis takes some seconds for each million.
MAX_NONZEROS = 2_000_000
# The products in one sparse factorisation. Its tables take about 20 bytes for each.
MAX_PRODUCTS = 20_000_000

_ADVICE = "use a solver for large sparse problems, such as HiGHS."


def fits_densely(rows: int, columns: int) -> bool:
    """Whether a matrix of this shape may be stored densely."""
    return max(rows, 1) * max(columns, 1) <= MAX_MATRIX_ENTRIES


def check_size(rows: int, columns: int, what: str = "the constraint matrix") -> None:
    """Refuse a dense matrix that is too large, before its memory is taken."""
    if not fits_densely(rows, columns):
        raise ValueError(
            f"{what} is too large: {rows:,} by {columns:,} is past the size limit of {MAX_MATRIX_ENTRIES:,} entries "
            f"for dense storage. If it is mostly zeros, pass it as a jaxipm.Sparse or a SciPy matrix; else {_ADVICE}"
        )


def check_nonzeros(rows: int, columns: int, nonzeros: int) -> None:
    """Refuse a sparse matrix that is too large to analyse, unless it may be stored densely."""
    if rows and rows + columns + nonzeros > MAX_NONZEROS and not fits_densely(rows, columns):
        raise ValueError(
            f"the constraint matrix is too large: its {rows:,} rows, {columns:,} columns and {nonzeros:,} non-zeros "
            f"are together past the size limit of {MAX_NONZEROS:,}; {_ADVICE}"
        )


def too_much_fill(rows: int, columns: int) -> ValueError:
    """The refusal of a matrix that suits neither kind of algebra."""
    return ValueError(
        f"the constraint matrix is too large: its sparse factor fills in past the size limit of {MAX_PRODUCTS:,} "
        f"products, and {rows:,} by {columns:,} is too large to store densely; {_ADVICE}"
    )
