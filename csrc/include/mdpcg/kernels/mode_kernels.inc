// The preconditioner's slow modes. `SlowModes` explains them.

typedef float Narrow __attribute__((vector_size(kWidth * sizeof(float)), may_alias));

MDPCG_INLINE Lanes load(const float* from) {
    Lanes out;
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) out.part[i] = native_widen(from + i * kWidth);
    return out;
}

MDPCG_INLINE void store(float* to, const Lanes& a) {
    MDPCG_UNROLL for (int i = 0; i < kParts; ++i) reinterpret_cast<Narrow*>(to)[i] =
        __builtin_convertvector(a.part[i], Narrow);
}

inline void take_roots(const Part& part, Krylov& k) {
    for (auto [i, end] = part.of(length(k.pivot)); i < end; i += kLanes)
        store(&k.root[i], sqrt(load(&k.pivot[i])));
}

inline Modes::Shares project_on_modes(const Part& part, const Krylov& k, const Modes& modes) {
    const double *root = k.root.data(), *residual = k.residual.data();
    const float* mode[Modes::kMost];
    Lanes sums[Modes::kMost];
    const Index count = modes.count;
    MDPCG_UNROLL for (int m = 0; m < Modes::kMost; ++m) mode[m] = modes.all[m].data(),
                                                        sums[m] = all(0);
    for (auto [i, end] = part.of(length(k.pivot)); i < end; i += kLanes) {
        const Lanes scaled = load(root + i) * load(residual + i);
        MDPCG_UNROLL for (int m = 0; m < Modes::kMost; ++m) {
            if (m < count) sums[m] += scaled * load(mode[m] + i);
        }
    }
    Modes::Shares shares;
    MDPCG_UNROLL for (int m = 0; m < Modes::kMost; ++m) shares.of[m] = sum(sums[m]);
    return shares;
}

inline void turn_search(const Part& part, Krylov& k, const Modes& modes, Modes::Shares shares,
                        double keep, float* record, double per_norm) {
    const double *root = k.root.data(), *residual = k.residual.data();
    const double* inverse_pivot = k.inverse_pivot.data();
    double* search = k.search.data();
    const float* mode[Modes::kMost];
    const Index count = modes.count;
    MDPCG_UNROLL for (int m = 0; m < Modes::kMost; ++m) mode[m] = modes.all[m].data();
    for (auto [i, end] = part.of(length(k.pivot)); i < end; i += kLanes) {
        Lanes slow = all(0);
        MDPCG_UNROLL for (int m = 0; m < Modes::kMost; ++m) {
            if (m < count) slow += shares.of[m] * load(mode[m] + i);
        }
        const Lanes own = load(root + i);
        const Lanes step = load(residual + i) + slow * (own * load(inverse_pivot + i));
        store(search + i, keep != 0 ? step + keep * load(search + i) : step);
        if (record) store(record + i, per_norm * (own * step));
    }
}

inline void add_singles(const Part& part, Index count, double a, const float* x, float* y) {
    const auto factor = static_cast<float>(a);
    for (auto [i, end] = part.of(count); i < end; i += kWidth)
        *reinterpret_cast<Narrow*>(y + i) += factor * *reinterpret_cast<const Narrow*>(x + i);
}
