// NumPy's arrays as the core's.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <optional>
#include <tuple>

#include "mdpcg/base/sparse.hpp"

namespace mdpcg::python {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;
using Doubles = Array<double>;
using Matrix = std::tuple<Array<std::int32_t>, Array<std::int32_t>, Doubles>;
using Shape = std::vector<py::ssize_t>;

template <class T>
View<T> view(const Array<T>& array) {
    return {array.data(), array.size()};
}

inline SparseRows view(const Matrix& matrix) {
    return {view(std::get<0>(matrix)), view(std::get<1>(matrix)), view(std::get<2>(matrix))};
}

inline View<double> view(const std::optional<Doubles>& array) {
    return array ? view(*array) : View<double>{};
}

inline Output output(Doubles& array) { return {array.mutable_data(), array.size()}; }

// NumPy's own copy would give up the GIL on the way.
inline Doubles copy_of(View<double> values) {
    Doubles copy(values.size);
    std::copy(values.begin(), values.end(), copy.mutable_data());
    return copy;
}

// A copy of a matrix whose rows are sorted and positive and sum to 1 within the tolerance, rescaled
// to sum to 1. Nothing for any other, which Python's slower checks then mend or explain.
template <class Whole>
std::optional<Matrix> copy_if_stochastic(const Array<Whole>& starts, const Array<Whole>& columns,
                                         const Doubles& values, Index width, double tolerance) {
    const Index rows = starts.size() - 1, count = values.size();
    if (rows < 1 || columns.size() != count || count > INT32_MAX || starts.at(0) != 0 ||
        starts.at(rows) != count)
        return {};
    Matrix copy{Array<std::int32_t>(rows + 1), Array<std::int32_t>(count), Doubles(count)};
    const View<Whole> ends = view(starts), from = view(columns);
    const double* chances = values.data();
    std::int32_t* own_columns = std::get<1>(copy).mutable_data();
    double* own_chances = std::get<2>(copy).mutable_data();
    for (Index i = 0; i < rows; ++i) {
        const Index first = ends[i], end = ends[i + 1];
        if (end > count) return {};
        bool sound = true;
        double sum = 0;
        Index previous = -1;
        for (Index k = first; k < end; previous = from[k++]) {
            sound &= (from[k] > previous) & (chances[k] > 0);
            sum += own_chances[k] = chances[k];
            own_columns[k] = static_cast<std::int32_t>(from[k]);
        }
        if (!(sound && previous < width && std::abs(sum - 1) <= tolerance)) return {};
        for (Index k = first; k < end && std::abs(sum - 1) > 1e-15; ++k) own_chances[k] /= sum;
    }
    std::copy(ends.begin(), ends.end(), std::get<0>(copy).mutable_data());
    return copy;
}

}  // namespace mdpcg::python
