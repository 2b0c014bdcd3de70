// The header to include. docs/embedding.md lists the names that are stable.
#pragma once

#include "mdpcg/solver.hpp"
#include "mdpcg/sweeps.hpp"

#define MDPCG_VERSION "0.2.0"
