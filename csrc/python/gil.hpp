// Giving up and taking the GIL, in ways that survive the end of the interpreter.
//
// Before 3.14, Python ends a daemon thread that wants the GIL during shutdown by `pthread_exit`.
// That unwinds the stack, which aborts the process at the first `noexcept` frame, and runs
// destructors that need the GIL. So such a thread is parked instead, as Python 3.14 does itself.
#pragma once

#include <pybind11/pybind11.h>
#include <unistd.h>

namespace mdpcg::python {

namespace py = pybind11;

[[noreturn]] inline void park() {
    for (;;) pause();
}

inline bool is_finalising() {
#if PY_VERSION_HEX >= 0x030D0000
    return Py_IsFinalizing();
#else
    return _Py_IsFinalizing();
#endif
}

// `call` uses Python's C API alone, so only the end of its thread can unwind it. Inlined into a
// destructor, it would abort before the guard is reached.
template <class Call>
[[gnu::noinline]] void parking_at_exit(Call call) {
    struct Guard {
        bool returned = false;
        ~Guard() {
            if (!returned) park();
        }
    } guard;
    call();
    guard.returned = true;
}

class ReleasedGil {
  public:
    ReleasedGil() : state_(PyEval_SaveThread()) {}
    ReleasedGil(const ReleasedGil&) = delete;
    ~ReleasedGil() {
        parking_at_exit([this] { PyEval_RestoreThread(state_); });
    }

  private:
    PyThreadState* state_;
};

class HeldGil {
  public:
    HeldGil() {
        // Once the interpreter is gone, no thread has a state, and making one would crash.
        if (!PyGILState_GetThisThreadState() && is_finalising()) park();
        parking_at_exit([this] { state_ = PyGILState_Ensure(); });
        ends_interpreter_ = is_finalising();
    }
    HeldGil(const HeldGil&) = delete;
    ~HeldGil() {
        if (is_finalising() && !ends_interpreter_) park();
        PyGILState_Release(state_);
    }

  private:
    PyGILState_STATE state_;
    bool ends_interpreter_;  // only the thread that does can take the GIL meanwhile
};

// Python code gives up the GIL now and then. Null if it raises, with the exception still set.
inline py::object try_call(py::handle function, const py::tuple& arguments) {
    PyObject* result = nullptr;
    parking_at_exit([&] { result = PyObject_CallObject(function.ptr(), arguments.ptr()); });
    return py::reinterpret_steal<py::object>(result);
}

template <class... Arguments>
py::object call(py::handle function, const Arguments&... arguments) {
    py::object result = try_call(function, py::make_tuple(arguments...));
    if (!result) throw py::error_already_set();
    return result;
}

}  // namespace mdpcg::python
