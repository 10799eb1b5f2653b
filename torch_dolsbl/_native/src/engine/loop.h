// The one loop. Each thread of the caller drives one worker, which takes tasks from a common
// counter and can stop after any iteration.
#pragma once

#include <time.h>

#include <atomic>

#include "engine/problem.h"

namespace dolsbl {

// A call in progress, whatever its method and its type of number.
class Job {
public:
    const Call call;
    void* block = nullptr;  // holds the job itself too
    std::atomic<Index> claimed{0}, finished{0}, iterations{0};
    std::atomic<int> flags{0};

    explicit Job(const Call& given) : call(given) {}

    virtual void prepare() = 0;

    // False once this worker has nothing left to do.
    virtual bool advance(Index worker) = 0;

    // Gives the call's `Flags`, which is `running` if time ran out first.
    int run(Index worker, double seconds) {
        const double end = now() + seconds;
        while (!(flags & singular) && advance(worker)) {
            if (now() > end) return flags | running;
        }
        return flags;
    }

protected:
    ~Job() = default;

private:
    static double now() {
#if defined(_WIN32)
        return double(clock()) / CLOCKS_PER_SEC;  // there it is the time on the wall
#else
        timespec t;
        clock_gettime(CLOCK_MONOTONIC, &t);
        return double(t.tv_sec) + 1e-9 * double(t.tv_nsec);
#endif
    }
};

// `Runs` joins a method to a posterior.
template <class Runs>
class Worker {
    using Slot = typename Runs::Slot;

public:
    Worker(Arena& arena, Job* job, const typename Runs::Shared& shared)
        : job_(*job),
          call_(job->call),
          runs_(arena, call_, shared),
          slots_(arena.objects<Slot>(runs_.capacity, call_)),
          order_(arena.array<Slot*>(runs_.capacity)) {}

    void prepare(bool first) {
        runs_.method.prepare(), runs_.prepare(first);
        for (Index i = 0; i < runs_.capacity; ++i) order_[i] = slots_ + i;
    }

    // Takes on one more task, or else runs one iteration of those in hand.
    bool advance() {
        if (live_ < runs_.capacity && claim()) return true;
        if (!live_) return false;
        runs_.infer(order_, live_);
        for (Index i = live_ - 1; i >= 0; --i) {
            if (!step(*order_[i])) std::swap(order_[i], order_[--live_]);
        }
        return true;
    }

private:
    Job& job_;
    const Call& call_;
    Runs runs_;
    Slot* slots_;
    Slot** order_;  // the first `live_` are running
    Index live_ = 0;

    // Starts a task and runs its first iteration. False if this worker has its share.
    bool claim() {
        const Index share = ceil_div(call_.tasks() - job_.finished, call_.workers);
        if (live_ >= round_up(share, gemm_rows) || job_.claimed >= call_.tasks()) return false;
        Slot& s = *order_[live_];
        s.task = job_.claimed++, s.k = 0;
        if (s.task >= call_.tasks()) return false;
        if (runs_.start(s)) {
            live_ += step(s);
        } else {
            job_.flags |= singular;
        }
        return true;
    }

    // False if that was the task's last iteration.
    bool step(Slot& s) {
        bool converged = false;
        if (!Runs::gives_up(s)) {
            const auto change = runs_.method.step(s, runs_.columns());
            const auto tol = decltype(change)(call_.tol);
            const bool tested = ++s.k >= runs_.method.warm_up && call_.tol > 0;
            job_.iterations.fetch_add(1, std::memory_order_relaxed);
            // A NaN ends the task too: no more steps would mend it.
            if (s.k < call_.max_iter && (!tested || change > tol)) return true;
            converged = tested && change <= tol;
        }
        if (!runs_.conclude(s, converged)) job_.flags |= noteworthy;
        ++job_.finished;
        return false;
    }
};

template <class Runs>
class JobOf final : public Job {
public:
    JobOf(Arena& arena, const Call& given)
        : Job(given),
          shared_(arena, call),
          workers_(arena.objects<Worker<Runs>>(call.workers, static_cast<Job*>(this), shared_)) {}

    void prepare() override {
        for (Index i = 0; i < call.workers; ++i) workers_[i].prepare(i == 0);
    }

    bool advance(Index worker) override { return workers_[worker].advance(); }

private:
    typename Runs::Shared shared_;
    Worker<Runs>* workers_;
};

// Null if there is not enough memory; `bytes` is how much it takes.
template <class Kind>
Job* open(const Call& call, double& bytes) {
    Arena measured;
    measured.objects<Kind>(1, call);
    bytes = measured.used() + Arena::alignment;
    char* block = bytes < 0x1p52 ? static_cast<char*>(std::calloc(std::size_t(bytes), 1)) : nullptr;
    if (!block) return nullptr;
    Arena arena(block + Arena::alignment - std::uintptr_t(block) % Arena::alignment);
    Job* job = arena.objects<Kind>(1, call);
    job->block = block;
    job->prepare();
    return job;
}

// The same for a method by its name. It is in `methods.cpp`.
template <class T, bool C>
Job* open_method(const char* method, const Call& call, double& bytes);

}  // namespace dolsbl
