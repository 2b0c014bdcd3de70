// The entry point for libFuzzer. `make fuzz` runs it under ASan and UBSan.
#include <cstdlib>

#include "damaged_model.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    if (try_damaged_model({data, static_cast<mdpcg::Index>(size)}) == Fate::wrong) std::abort();
    return 0;
}
