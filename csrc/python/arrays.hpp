// NumPy's arrays as the core's.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <numeric>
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

// pybind11's constructor allocates twice more, which a small solve feels.
inline Doubles new_array(View<py::ssize_t> shape) {
    const auto& api = py::detail::npy_api::get();
    PyObject* array = api.PyArray_NewFromDescr_(
        api.PyArray_Type_, py::dtype::of<double>().release().ptr(), static_cast<int>(shape.size),
        const_cast<py::ssize_t*>(shape.data), nullptr, nullptr, 0, nullptr);
    if (!array) throw py::error_already_set();
    return py::reinterpret_steal<Doubles>(array);
}
inline Doubles new_array(std::initializer_list<py::ssize_t> shape) {
    return new_array(View<py::ssize_t>(shape.begin(), detail::length(shape)));
}

// NumPy's own copy would give up the GIL on the way.
inline Doubles copy_of(View<double> values) {
    Doubles copy = new_array({values.size});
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
    const View<Whole> ends = view(starts), from = view(columns);
    const auto is_narrow = [](Whole column) { return column == static_cast<std::int32_t>(column); };
    if (!std::is_sorted(ends.begin(), ends.end()) ||
        !std::all_of(from.begin(), from.end(), is_narrow))
        return {};
    Matrix copy{Array<std::int32_t>(rows + 1), Array<std::int32_t>(count), copy_of(view(values))};
    std::copy(ends.begin(), ends.end(), std::get<0>(copy).mutable_data());
    std::copy(from.begin(), from.end(), std::get<1>(copy).mutable_data());
    if (!view(copy).is_sound(width, std::numeric_limits<double>::denorm_min(), kInfinity))
        return {};
    double* chances = std::get<2>(copy).mutable_data();
    for (Index i = 0; i < rows; ++i) {
        const double sum = std::reduce(chances + ends[i], chances + ends[i + 1]);
        if (!(std::abs(sum - 1) <= tolerance)) return {};
        for (Index k = ends[i]; k < ends[i + 1] && std::abs(sum - 1) > 1e-15; ++k)
            chances[k] /= sum;
    }
    return copy;
}

}  // namespace mdpcg::python
