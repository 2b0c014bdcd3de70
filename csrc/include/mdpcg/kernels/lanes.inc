// kLanes doubles, held in as many of the target's vectors as that takes. The includer defines
// kWidth, Native and the native_ functions.

inline constexpr int kParts = kLanes / kWidth;

struct Lanes {
    Native part[kParts];
};

#define MDPCG_BY_PART(expression)                                           \
    Lanes out;                                                              \
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) out.part[i] = expression; \
    return out

typedef Native Unaligned __attribute__((aligned(8), may_alias));

MDPCG_INLINE Lanes all(double value) { MDPCG_BY_PART(value - Native{}); }
MDPCG_INLINE Lanes load(const double* from) {
    MDPCG_BY_PART(reinterpret_cast<const Unaligned*>(from)[i]);
}
MDPCG_INLINE void store(double* to, const Lanes& a) {
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) reinterpret_cast<Unaligned*>(to)[i] = a.part[i];
}

MDPCG_INLINE Lanes operator+(const Lanes& a, const Lanes& b) {
    MDPCG_BY_PART(a.part[i] + b.part[i]);
}
MDPCG_INLINE Lanes operator-(const Lanes& a, const Lanes& b) {
    MDPCG_BY_PART(a.part[i] - b.part[i]);
}
MDPCG_INLINE Lanes operator*(const Lanes& a, const Lanes& b) {
    MDPCG_BY_PART(a.part[i] * b.part[i]);
}
MDPCG_INLINE Lanes operator/(const Lanes& a, const Lanes& b) {
    MDPCG_BY_PART(a.part[i] / b.part[i]);
}
MDPCG_INLINE Lanes operator*(double a, const Lanes& b) { return all(a) * b; }
MDPCG_INLINE void operator+=(Lanes& a, const Lanes& b) { a = a + b; }

// Lane by lane, a < b ? then : otherwise.
MDPCG_INLINE Lanes if_less(const Lanes& a, const Lanes& b, const Lanes& then,
                           const Lanes& otherwise) {
    MDPCG_BY_PART(a.part[i] < b.part[i] ? then.part[i] : otherwise.part[i]);
}
MDPCG_INLINE Lanes if_positive(const Lanes& test, const Lanes& then, const Lanes& otherwise) {
    return if_less(all(0), test, then, otherwise);
}
MDPCG_INLINE Lanes min(const Lanes& a, const Lanes& b) { return if_less(a, b, a, b); }
MDPCG_INLINE Lanes max(const Lanes& a, const Lanes& b) { return if_less(b, a, a, b); }
MDPCG_INLINE Lanes abs(const Lanes& a) { return max(a, all(0) - a); }
MDPCG_INLINE Lanes sqrt(const Lanes& a) { MDPCG_BY_PART(native_sqrt(a.part[i])); }
MDPCG_INLINE Lanes inverse_or_zero(const Lanes& a) { return if_positive(a, all(1) / a, all(0)); }

#undef MDPCG_BY_PART

MDPCG_INLINE void add_to(double* to, const Lanes& a) { store(to, load(to) + a); }

// Loads, and leaves zeros behind.
MDPCG_INLINE Lanes take(double* from) {
    const Lanes a = load(from);
    store(from, all(0));
    return a;
}

// Asks for what an array holds well ahead, which may be past its end.
MDPCG_INLINE void prefetch(const void* at) {
    constexpr std::uintptr_t kAhead = 2048;  // bytes: about what streams in one wait for memory
    __builtin_prefetch(
        reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(at) + kAhead));
}

MDPCG_INLINE double sum(const Lanes& a) {
    Native total = a.part[0];
    MDPCG_UNROLL for (int i = 1; i < kParts; ++i) total += a.part[i];
    return native_sum(total);
}

MDPCG_INLINE double lane_of(const Lanes& a, int lane) {
    return a.part[lane / kWidth][lane % kWidth];
}

MDPCG_INLINE Lanes lane_numbers() {
    static constexpr double numbers[kLanes] = {0, 1, 2, 3, 4, 5, 6, 7};
    return load(numbers);
}

MDPCG_INLINE bool any_positive(const Lanes& a) { return sum(max(a, all(0))) > 0; }

MDPCG_INLINE double least(const Lanes& a) {
    double found = lane_of(a, 0);
    MDPCG_UNROLL for (int lane = 1; lane < kLanes; ++lane) found =
        std::min(found, lane_of(a, lane));
    return found;
}

// Plain loads, not gather instructions: microcode makes those several times slower on many CPUs.
MDPCG_INLINE Lanes gather(const double* from, const std::int32_t* at) {
    Lanes out;
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) out.part[i] =
        native_gather(from, at + i * kWidth);
    return out;
}

// Lanes may name the same target.
MDPCG_INLINE void scatter_add(double* to, const std::int32_t* at, const Lanes& a) {
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) {
        MDPCG_UNROLL for (int lane = 0; lane < kWidth; ++lane) to[at[i * kWidth + lane]] +=
            a.part[i][lane];
    }
}

// These two add to an array of pairs: lane i of `a` and of `b` go to one pair.

MDPCG_INLINE void add_pairs(double* to, const Lanes& a, const Lanes& b) {
    Unaligned* pairs = reinterpret_cast<Unaligned*>(to);
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) {
        pairs[2 * i] += native_zip<0>(a.part[i], b.part[i]);
        pairs[2 * i + 1] += native_zip<kWidth / 2>(a.part[i], b.part[i]);
    }
}

MDPCG_INLINE void scatter_pairs(double* to, const std::int32_t* at, const Lanes& a,
                                const Lanes& b) {
    typedef double Pair __attribute__((vector_size(16), may_alias));
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) {
        const Native zipped[] = {native_zip<0>(a.part[i], b.part[i]),
                                 native_zip<kWidth / 2>(a.part[i], b.part[i])};
        MDPCG_UNROLL for (int lane = 0; lane < kWidth; ++lane) {
            reinterpret_cast<Pair*>(to)[at[i * kWidth + lane]] +=
                reinterpret_cast<const Pair*>(zipped)[lane];
        }
    }
}

// Adds kLanes pairs to `a` and `b`, and leaves zeros behind.
MDPCG_INLINE void take_pairs(double* from, Lanes& a, Lanes& b) {
    static constexpr std::int32_t even[] = {0, 2, 4, 6, 8, 10, 12, 14};
    a += gather(from, even);
    b += gather(from + 1, even);
    store(from, all(0));
    store(from + kLanes, all(0));
}
