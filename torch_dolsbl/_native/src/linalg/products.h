// Products of real or complex matrices of any size, in blocks that stay in the cache.
#pragma once

#include "linalg/tile.h"

namespace dolsbl {

// A matrix to be read entry by entry, so it may be transposed or conjugated.
template <class T, bool C>
struct View {
    const T *re, *im;
    Index row, col;  // the steps
    T sign = 1;      // of the imaginary part

    static View of(Matrix<T, C> a) { return {a.re, a.im, a.stride, 1}; }

    View from(Index i, Index j = 0) const {
        const Index offset = i * row + j * col;
        return {re + offset, C ? im + offset : nullptr, row, col, sign};
    }

    Number<T, C> at(Index i, Index j) const {
        if constexpr (C)
            return {re[i * row + j * col], sign * im[i * row + j * col]};
        else
            return {re[i * row + j * col], 0};
    }

    View transposed() const { return {re, im, col, row, sign}; }
    View conjugated() const { return {re, im, row, col, -sign}; }
};

enum class Into { set, add, subtract };

template <int Rows, int Vectors, class T, bool C>
NOINLINE void multiply_tile(Matrix<T, C> out, const View<T, C>& a, Matrix<T, C> b, Index depth,
                            Into how) {
    for (int imaginary = 0; imaginary <= C; ++imaginary) {
        Tile<T, Rows, Vectors> tile;
        tile.clear();
        if constexpr (C) {
            const T sign = imaginary ? a.sign : -a.sign;
            tile.add(a.im, a.row, a.col, imaginary ? b.re : b.im, b.stride, depth);
            tile.each([&](Vec<T>& s, Index, Index) { s *= sign; });
        }
        tile.add(a.re, a.row, a.col, imaginary ? b.im : b.re, b.stride, depth);
        T* corner = imaginary ? out.im : out.re;
        if (how != Into::set) {
            const T sign = how == Into::add ? 1 : -1;
            tile.each([&](Vec<T>& s, Index i, Index j) {
                s = load(corner + i * out.stride + j) + sign * s;
            });
        }
        tile.each([&](Vec<T>& s, Index i, Index j) { store(corner + i * out.stride + j, s); });
    }
}

// AB, in whole vectors along the rows of B and of `out`.
template <class T, bool C>
NOINLINE void multiply(Matrix<T, C> out, View<T, C> a, Matrix<T, C> b, Index rows, Index cols,
                       Index depth, Into how = Into::set) {
    // Few rows use each entry of B once, and the prefetcher follows only so many of its rows.
    const Index block = rows <= 4 && depth * cols > 32768 ? 16 : C ? 96 : 192;
    const Index vectors = ceil_div(cols, lanes<T>);
    for (Index k = 0; k < depth; k += block, how = how == Into::set ? Into::add : how) {
        const Index length = std::min(block, depth - k);
        for (Index v = 0, width; v < vectors; v += width) {
            width = piece<3>(vectors - v);
            const Index j = v * lanes<T>;
            for (Index i = 0, height; i < rows; i += height) {
                height = piece<4>(rows - i);
                with_constant<4>(height, [&](auto h) {
                    with_constant<3>(width, [&](auto w) {
                        multiply_tile<h, w>(out.from(i, j), a.from(i, k), b.from(k, j), length,
                                            how);
                    });
                });
            }
        }
    }
}

template <int Rows, class T, bool C>
NOINLINE void correlate_tile(Matrix<T, C> out, Matrix<T, C> a, Matrix<T, C> b, Index cols,
                             Index depth) {
    Index at[4];  // beyond `cols`, the last row again
    UNROLL for (Index j = 0; j < 4; ++j) at[j] = std::min(j, cols - 1) * b.stride;
    for (int imaginary = 0; imaginary <= C; ++imaginary) {
        Tile<T, Rows, 4> tile;
        const auto add = [&](const T* left, const T* right) __attribute__((always_inline)) {
            for (Index k = 0; k < depth; k += lanes<T>) {
                Vec<T> row[Rows];
                UNROLL for (int i = 0; i < Rows; ++i) row[i] = load(left + i * a.stride + k);
                UNROLL for (int j = 0; j < 4; ++j) {
                    const Vec<T> other = load(right + at[j] + k);
                    UNROLL for (int i = 0; i < Rows; ++i) tile.sums[i][j] += row[i] * other;
                }
            }
        };
        tile.clear();
        if constexpr (C) {
            add(imaginary ? a.re : a.im, b.im);
            if (imaginary) tile.each([](Vec<T>& s, Index, Index) { s = -s; });
        }
        add(imaginary ? a.im : a.re, b.re);
        T* corner = imaginary ? out.im : out.re;
        UNROLL for (int j = 0; j < 4; ++j) {
            if (j == cols) break;
            UNROLL for (int i = 0; i < Rows; ++i) corner[i * out.stride + j] = sum(tile.sums[i][j]);
        }
    }
}

// ABᴴ, for rows that are zero beyond `depth` in A or in B. It writes no entry beyond its own, and
// with `upper` leaves out most of those below the diagonal.
template <class T, bool C>
NOINLINE void correlate(Matrix<T, C> out, Matrix<T, C> a, Matrix<T, C> b, Index rows, Index cols,
                        Index depth, bool upper = false) {
    const Index block = 3 * std::max<Index>(2, 60000 / (depth * sizeof(T) * (C ? 2 : 1)));
    for (Index first = 0; first < rows; first += block) {
        for (Index j = upper ? first : 0; j < cols; j += 4) {
            const Index end = std::min({rows, first + block, upper ? j + 4 : rows});
            for (Index i = first, height; i < end; i += height) {
                height = piece<3>(end - i);
                with_constant<3>(height, [&](auto h) {
                    correlate_tile<h>(out.from(i, j), a.from(i), b.from(j), cols - j, depth);
                });
            }
        }
    }
}

}  // namespace dolsbl
