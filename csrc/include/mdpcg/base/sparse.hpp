// The form in which sparse matrices enter the core.
#pragma once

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

    static bool is_sound(SparseRow row, Index column_count, double low, double high) {
        bool sound = true;
        std::int32_t previous = -1;
        for (Index k = 0; k < row.size; previous = row.columns[k++]) {
            sound &= (row.columns[k] > previous) & (row.values[k] >= low) & (row.values[k] <= high);
        }
        return sound && previous < column_count;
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
            if (is_sound(row(i), column_count, low, high)) continue;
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
};

}  // namespace mdpcg
