// The kernel's C interface, which `call.py` uses.

#include "bayes/gibbs/sampler.h"
#include "bayes/solver.h"
#include "dolsbl/solver.h"
#include "engine/dense_runs.h"
#include "engine/loop.h"
#include "engine/pooled_runs.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

using namespace dolsbl;

template <class Method>
static Job* open_for_posterior(const Call& call, double& bytes) {
    return call.spectral ? open<JobOf<PooledRuns<Method>>>(call, bytes)
                         : open<JobOf<DenseRuns<Method>>>(call, bytes);
}

template <template <class, bool> class Method>
static Job* open_for_dtype(const Call& call, double& bytes) {
    if (call.is_double) {
        return call.is_complex ? open_for_posterior<Method<double, true>>(call, bytes)
                               : open_for_posterior<Method<double, false>>(call, bytes);
    }
    return call.is_complex ? open_for_posterior<Method<float, true>>(call, bytes)
                           : open_for_posterior<Method<float, false>>(call, bytes);
}

EXPORT Index dolsbl_call_size() { return sizeof(Call); }

// Takes all the memory that the call needs, and prepares a shared H. Null if there is too little.
EXPORT Job* dolsbl_open(const char* method, const Call* call, double* bytes) {
    if (std::strcmp(method, "gibbs") == 0) {  // always in double precision
        return call->is_complex ? open<Sampling<true>>(*call, *bytes)
                                : open<Sampling<false>>(*call, *bytes);
    }
    return std::strcmp(method, "bayes") == 0 ? open_for_dtype<Bayes>(*call, *bytes)
                                             : open_for_dtype<DoLSBL>(*call, *bytes);
}

// Works for about that long. Each worker may be run by one thread at a time.
EXPORT int dolsbl_run(Job* job, Index worker, double seconds) { return job->run(worker, seconds); }

EXPORT Index dolsbl_finished(const Job* job) { return job->finished; }

EXPORT Index dolsbl_iterations(const Job* job) { return job->iterations; }

EXPORT void dolsbl_close(Job* job) { std::free(job->block); }
