// H in the forms that its products read: H diag(γ) Hᴴ, and rows of filters times H.
//
// With H = A + iB, a complex product is three real ones, on A, B and A + B.
#pragma once

#include <numeric>

#include "linalg/matrices.h"

namespace dolsbl {

// Each column of H, or their mean, goes to unit norm; or nothing is scaled.
enum class Scaling { columns, matrix, none };

// The left factor F of a product FH, as the real factors that multiply A + B, B and A.
template <class T, bool C>
struct Filters {
    Index stride, plane;
    T* values;

    Filters(Arena& arena, Index rows, Index M)
        : stride(padded<T>(M)), plane(rows * stride), values(arena.array<T>(C ? 3 : 1, plane)) {}

    INLINE void set(Index row, Matrix<T, C> source, Index cols) {
        T* out = values + row * stride;
        for (Index j = 0; j < cols; j += lanes<T>) {
            const Vec<T> re = load(source.re + j);
            store(out + j, re);
            if constexpr (C) {
                store(out + plane + j, -re - load(source.im + j));
                store(out + 2 * plane + j, load(source.im + j) - re);
            }
        }
    }
};

// Room for one product H diag(γ) Hᴴ.
template <class T>
struct CovarianceScratch {
    Index block;  // columns of H at a time: their weighted copy stays in the first cache
    T *weighted, *cross;

    CovarianceScratch(Arena& arena, Index M)
        : block(std::max<Index>(48, 10000 / (padded<T>(M) * sizeof(T)))),
          weighted(arena.array<T>(block, padded<T>(M))),
          cross(arena.array<T>(padded<T>(M), padded<T>(M))) {}
};

// What a method's steps read of H, on any posterior.
template <class T>
struct DictionaryBase {
    T* scale;              // what each column was divided by
    T* energy;             // of each column, after that
    T mean_share = 0;      // the mean energy of the columns' sums
    bool pooled = false;   // whether idle rows must share one γ
    bool product = false;  // whether H is a Kronecker product
    Index most_own = 0;    // if so, the most rows that keep their own
    T* ranks = nullptr;    // and scratch for a number for each row

    DictionaryBase(Arena& arena, Index room)
        : scale(arena.array<T>(room)), energy(arena.array<T>(room)) {}
};

template <class T, bool C>
class PackedDictionary : public DictionaryBase<T> {
public:
    static constexpr Index width = 2 * lanes<T>;  // of a panel of columns
    static constexpr int planes = C ? 3 : 1;

    const Index M, N, Mp, Np;
    Matrix<T, C> Ht;  // Hᵀ
    using DictionaryBase<T>::scale, DictionaryBase<T>::energy, DictionaryBase<T>::mean_share;

    PackedDictionary(Arena& arena, Index rows, Index cols)
        : DictionaryBase<T>(arena, round_up(cols, width)),
          M(rows),
          N(cols),
          Mp(padded<T>(M)),
          Np(round_up(N, width)),
          Ht(arena, N, Mp),
          sums_(C ? arena.array<T>(N, Mp) : nullptr),
          panels_(arena.array<T>(planes * M, Np)) {}

    // Where row m of the panel that starts at column n holds A + B (0), B (1) or A (2).
    T* panel(Index n, int plane, Index m = 0) const {
        return panels_ + n * planes * M + ((C ? plane : 0) * M + m) * width;
    }

    // One vector of row m of H.
    Vec<T> re(Index m, Index n) const { return load(panel(n - n % width, 2, m) + n % width); }
    Vec<T> im(Index m, Index n) const { return load(panel(n - n % width, 1, m) + n % width); }

    NOINLINE void prepare(const Strided<T>& H, Scaling scaling) {
        for (Index n = 0; n < N; n += width) {
            const Index count = std::min(width, N - n);
            for (Index m = 0; m < M; ++m) {
                T *a = panel(n, 2, m), *b = panel(n, 1, m);
                for (Index j = 0; j < count; ++j) {
                    a[j] = H.re(m, n + j);
                    if constexpr (C) b[j] = H.im(m, n + j);
                }
            }
        }
        double total = 0;
        for (Index n = 0; n < Np; n += lanes<T>) store(scale + n, norms(n));
        for (Index n = 0; n < N; ++n) total += double(scale[n]) / double(N);
        const T typical = total > 0 && scaling != Scaling::none ? T(total) : 1;
        for (Index n = 0; n < Np; ++n) {
            const T norm = scale[n];
            scale[n] = scaling == Scaling::columns && norm > 0 ? norm : typical;
            energy[n] = (norm / scale[n]) * (norm / scale[n]);
        }
        for (Index n = 0; n < N; n += width) normalize(n);
        Vec<T> sums = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            Number<Vec<T>, C> column = {};
            for (Index m = 0; m < M; ++m) column = column + Number<Vec<T>, C>{re(m, n), im(m, n)};
            sums += abs2(column);
        }
        mean_share = sum(sums) / T(N);
    }

    // The mean of |hₙᴴhₘ|² over the columns that are `lag` apart, or 0 if there are none.
    T overlap(Index lag) const {
        T total = 0;
        for (Index n = lag; n < N; ++n) total += abs2(dot(Ht, n, n - lag, M));
        return total / T(std::max<Index>(1, N - lag));
    }

    // The largest |h|² in row m.
    T peak(Index m) const {
        Vec<T> most = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            most = at_least(abs2(Number<Vec<T>, C>{re(m, n), im(m, n)}), most);
        }
        return largest(most);
    }

    // The upper triangle of H diag(γ) Hᴴ, in `padded(M)` rows.
    NOINLINE void covariance(Matrix<T, C> sigma, const T* gamma, CovarianceScratch<T>& room) const {
        // With P = BΓAᵀ, the real part is (A + B)Γ(A + B)ᵀ − P − Pᵀ and the imaginary part P − Pᵀ.
        const Index block = ceil_div(N, ceil_div(N, room.block));
        for (Index n = 0; n < N; n += block) {
            const Index count = std::min(block, N - n);
            const auto times = [&](const T* left, const T* right) {
                for (Index k = 0; k < count; ++k) {
                    const Vec<T> weight = splat(gamma[n + k]);
                    for (Index j = 0; j < Mp; j += lanes<T>) {
                        store(room.weighted + k * Mp + j, load(left + (n + k) * Mp + j) * weight);
                    }
                }
                return Product<T>{room.weighted, 1, Mp, right + n * Mp, Mp, count};
            };
            const T* symmetric = C ? sums_ : Ht.re;
            gemm(sigma.re, sigma.stride, M, M, times(symmetric, symmetric), n > 0, true);
            if constexpr (C) gemm(room.cross, Mp, M, M, times(Ht.im, Ht.re), n > 0);
        }
        for (Index i = 0; C && i < M; ++i) {
            for (Index j = i; j < M; ++j) {
                const T p = room.cross[i * Mp + j], transposed = room.cross[j * Mp + i];
                sigma.re[i * sigma.stride + j] -= p + transposed;
                sigma.im[i * sigma.stride + j] = p - transposed;
            }
        }
    }

    // The sum of |FH|² down each column and, if `out` has room, FH itself. A triangular F has
    // zeros above its diagonal.
    NOINLINE void filter(const Filters<T, C>& F, Index rows, bool triangular, T* energies,
                         Matrix<T, C> out = {}) const {
        for (Index n = 0; n < N; n += width) {
            store(energies + n, Vec<T>{}), store(energies + n + lanes<T>, Vec<T>{});
            for (Index end = rows, count; end > 0; end -= count) {
                count = piece<6>(end);
                with_constant<6>(count, [&](auto height) {
                    filter_tile<height>(F, end - count, n, triangular ? end : M, energies, out);
                });
            }
        }
    }

private:
    T* sums_;  // (A + B)ᵀ
    T* panels_;

    // Of a vector of columns; safe where the squares would overflow or vanish.
    Vec<T> norms(Index n) const {
        Vec<T> peak = splat(Limits<T>::min()), total = {};
        for (Index m = 0; m < M; ++m) {
            peak = at_least(peak, C ? at_least(abs(re(m, n)), abs(im(m, n))) : abs(re(m, n)));
        }
        const Vec<T> inverse = 1 / peak;
        for (Index m = 0; m < M; ++m) {
            const Vec<T> a = re(m, n) * inverse, b = C ? im(m, n) * inverse : Vec<T>{};
            total += a * a + b * b;
        }
        return sqrt(total) * peak;
    }

    // Scales a panel, and fills the other forms from it.
    void normalize(Index n) {
        for (Index j = 0; j < width; j += lanes<T>) {
            const Vec<T> inverse = 1 / load(scale + n + j);
            for (Index m = 0; m < M; ++m) {
                const Vec<T> a = head(re(m, n + j) * inverse, N - n - j);
                if constexpr (C) {
                    const Vec<T> b = head(im(m, n + j) * inverse, N - n - j);
                    store(panel(n, 1, m) + j, b), store(panel(n, 0, m) + j, a + b);
                }
                store(panel(n, 2, m) + j, a);
            }
        }
        const T *a = panel(n, 2), *b = panel(n, 1);
        for (Index j = 0; j < std::min(width, N - n); ++j) {
            const Matrix<T, C> row = Ht.from(n + j);
            for (Index m = 0; m < M; ++m) {
                row.re[m] = a[m * width + j];
                if constexpr (C) row.im[m] = b[m * width + j];
            }
        }
        for (Index i = n * Mp; C && i < std::min(n + width, N) * Mp; i += lanes<T>) {
            store(sums_ + i, load(Ht.re + i) + load(Ht.im + i));
        }
    }

    template <int Rows>
    INLINE void filter_tile(const Filters<T, C>& F, Index row, Index n, Index depth, T* energies,
                            const Matrix<T, C>& out) const {
        Tile<T, Rows, 2> tile;
        const auto add = [&](int plane) __attribute__((always_inline)) {
            const T* left = F.values + plane * F.plane + row * F.stride;
            tile.add(left, F.stride, 1, panel(n, plane), width, depth);
        };
        const auto emit = [&](T* part) __attribute__((always_inline)) {
            if (part) {
                part += row * out.stride + n;
                tile.each(
                    [&](Vec<T>& s, Index i, Index j) { store(part + i * out.stride + j, s); });
            }
            UNROLL for (int j = 0; j < 2; ++j) {
                Vec<T> total = load(energies + n + j * lanes<T>);
                UNROLL for (int i = 0; i < Rows; ++i) total += tile.sums[i][j] * tile.sums[i][j];
                store(energies + n + j * lanes<T>, total);
            }
        };
        tile.clear();
        add(0);
        if constexpr (C) {
            // Both parts go on from the first product.
            T common[Rows * width];
            tile.each([&](Vec<T>& s, Index i, Index j) { store(common + i * width + j, s); });
            add(1);
            emit(out.re);
            tile.each([&](Vec<T>& s, Index i, Index j) { s = load(common + i * width + j); });
            add(2);
        }
        emit(C ? out.im : out.re);
    }
};

}  // namespace dolsbl
