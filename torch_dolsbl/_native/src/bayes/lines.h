// Chains of rows, cut into short segments that a pass walks side by side, one in each lane.
// It follows `_bayes/ep/lines.py`.
#pragma once

#include "bayes/settings.h"

namespace dolsbl {

// The length of an array over N rows. It has a spare place, and can be read one row further on.
template <class T>
constexpr Index row_room(Index N) {
    return round_up(N, 2 * lanes<T>) + lanes<T>;
}

// The rows of a row-major grid, or its columns. A plain chain is a grid of one row.
template <class T>
class Lines {
public:
    const Index count, length;  // of the lines
    const Index lag;            // from a row of X to its neighbour
    const Index pieces, steps;  // segments in a line, and rows in a segment
    const Index segments;       // of all lines, filled up to whole vectors

    static Index directions(const Call& call) { return bayes_settings(call).grid_rows > 1 ? 2 : 1; }

    // Room for a number for each segment of either direction.
    static Index room(const Call& call) {
        const Index rows = bayes_settings(call).grid_rows, cols = call.N / rows;
        const Index along = rows * ceil_div(cols, SEGMENT);
        const Index down = rows > 1 ? cols * ceil_div(rows, SEGMENT) : 0;
        return round_up(std::max(along, down), lanes<T>);
    }

    Lines(Arena& arena, const Call& call, bool vertical)
        : count(vertical ? call.N / bayes_settings(call).grid_rows
                         : bayes_settings(call).grid_rows),
          length(call.N / count),
          lag(vertical ? count : 1),
          pieces(ceil_div(length, SEGMENT)),
          steps(ceil_div(length, pieces)),
          segments(round_up(count * pieces, lanes<T>)),
          spare_(round_up(call.N, lanes<T>)),
          rows_(arena.array<Index>(vertical && bayes_settings(call).grid_rows == 1 ? 0 : segments,
                                   steps)),
          linked_(arena.array<T>(row_room<T>(call.N))) {}

    void prepare() {
        std::fill_n(rows_, segments * steps, spare_);
        for (Index line = 0; line < count; ++line) {
            for (Index place = 0; place < length; ++place) {
                const Index n = lag == 1 ? line * length + place : place * lag + line;
                const Index segment = line * pieces + place / steps, lane = segment % lanes<T>;
                rows_[(segment - lane) * steps + place % steps * lanes<T> + lane] = n;
                linked_[n] = place > 0;
            }
        }
    }

    // The rows, and the padding of the lines' last segments.
    Index places() const { return count * pieces * steps; }

    // 1 for each row that has one before it in its line, and otherwise 0.
    T* linked() const { return linked_; }

    // A vector for each step of the segments from `first` on. The arrays over rows that `fold` and
    // `unfold` take have a spare place after their last vector, which stands for the padding.
    NOINLINE void fold(Vec<T>* out, Index stride, T* values, Index first, T fill) const {
        values[spare_] = fill;
        const Index* row = rows_ + first * steps;
        for (Index t = 0; t < steps; ++t, row += lanes<T>) {
            T* lane = reinterpret_cast<T*>(out + t * stride);
            UNROLL for (Index i = 0; i < lanes<T>; ++i) lane[i] = values[row[i]];
        }
    }

    template <bool Add>
    NOINLINE void unfold(T* out, const Vec<T>* folded, Index stride, Index first) const {
        const Index* row = rows_ + first * steps;
        for (Index t = 0; t < steps; ++t, row += lanes<T>) {
            const T* lane = reinterpret_cast<const T*>(folded + t * stride);
            UNROLL for (Index i = 0; i < lanes<T>; ++i) out[row[i]] =
                Add ? out[row[i]] + lane[i] : lane[i];
        }
    }

    // From the messages that leave the segments to those that enter them. `first` and `last` enter
    // at the two ends of a line.
    void hand_on(T* forward, T* backward, T first, T last) const {
        for (Index start = 0; start < count * pieces; start += pieces) {
            std::copy_backward(forward + start, forward + start + pieces - 1,
                               forward + start + pieces);
            std::copy(backward + start + 1, backward + start + pieces, backward + start);
            forward[start] = first, backward[start + pieces - 1] = last;
        }
    }

private:
    const Index spare_;
    Index* rows_;
    T* linked_;
};

// Several arrays over rows, or over segments.
template <class T>
struct Planes {
    Index stride;
    T* values;

    Planes(Arena& arena, Index count, Index room)
        : stride(room), values(arena.array<T>(count, room)) {}

    T* operator[](Index plane) const { return values + plane * stride; }
};

}  // namespace dolsbl
