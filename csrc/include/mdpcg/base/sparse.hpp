// The form in which sparse matrices enter the core.
#pragma once

#include <algorithm>

#include "mdpcg/base/basics.hpp"

namespace mdpcg {

struct SparseRow {
    const std::int32_t* columns = nullptr;
    const double* values = nullptr;
    Index size = 0;
};

// A view of a matrix in compressed sparse rows, with increasing columns in each row.
struct SparseRows {
    View<std::int32_t> starts;
    View<std::int32_t> columns;
    View<double> values;

    Index rows() const { return starts.size - 1; }
    SparseRow row(Index i) const {
        return {columns.data + starts[i], values.data + starts[i], starts[i + 1] - starts[i]};
    }

    // Throws unless the matrix is well formed, has this shape, and has values in [low, high].
    void check(const char* name, Index row_count, Index column_count, double low,
               double high) const {
        if (starts.size == 0 || rows() != row_count) {
            detail::refuse(name, " has ", starts.size, " row starts, but needs ", row_count + 1,
                           " for its ", row_count, " rows.");
        }
        if (starts[0] != 0 || starts[rows()] != columns.size || columns.size != values.size) {
            detail::refuse(name, " has starts from ", starts[0], " to ", starts[rows()], ", ",
                           columns.size, " columns and ", values.size,
                           " values. The starts must run from 0 to the number of both.");
        }
        for (Index i = 0; i < row_count; ++i) {
            if (starts[i + 1] < starts[i] || starts[i + 1] > columns.size) {
                detail::refuse(name, ": row ", i, " ends outside the stored entries.");
            }
        }
        for (Index i = is_sound(column_count, low, high) ? row_count : 0; i < row_count; ++i) {
            Index previous = -1;
            for (Index k = starts[i]; k < starts[i + 1]; previous = columns[k++]) {
                if (columns[k] <= previous || columns[k] >= column_count) {
                    detail::refuse(name, ": row ", i, " has column ", columns[k],
                                   ", but columns must increase and lie below ", column_count, ".");
                }
                detail::require_within(name, k, values[k], low, high);
            }
        }
    }

    // A quick look at all entries at once, if the starts are sound. Columns may fall only where a
    // row starts.
    bool is_sound(Index column_count, double low, double high) const {
        typedef std::int32_t Four __attribute__((vector_size(16), aligned(4), may_alias));
        typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
        const auto width = static_cast<std::int32_t>(std::min<Index>(column_count, INT32_MAX));
        const auto fits = [&](Index k) {
            return columns[k] >= 0 && columns[k] < width && values[k] >= low && values[k] <= high;
        };
        Four falls{}, outside{};
        auto inside = Two{} == Two{};
        Index k = 1, unexplained = 0;
        for (; k + 4 <= columns.size; k += 4) {
            const Four own = *reinterpret_cast<const Four*>(&columns[k]);
            const Two* pairs = reinterpret_cast<const Two*>(&values[k]);
            falls -= own <= *reinterpret_cast<const Four*>(&columns[k - 1]);
            outside |= (own < 0) | (own >= width);
            inside &=
                (pairs[0] >= low) & (pairs[0] <= high) & (pairs[1] >= low) & (pairs[1] <= high);
        }
        bool sound = inside[0] && inside[1] && (columns.size == 0 || fits(0));
        for (int lane = 0; lane < 4; ++lane)
            unexplained += falls[lane], sound &= outside[lane] == 0;
        for (; k < columns.size; ++k) unexplained += columns[k] <= columns[k - 1], sound &= fits(k);
        for (Index i = 1; i < rows(); ++i) {
            const Index first = starts[i];
            if (first > 0 && first < starts[i + 1])
                unexplained -= columns[first] <= columns[first - 1];
        }
        return sound && unexplained == 0;
    }
};

}  // namespace mdpcg
