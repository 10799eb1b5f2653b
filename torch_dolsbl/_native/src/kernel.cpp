// The kernel's C interface, which `call.py` uses.

#include "engine/loop.h"
#include "export.h"

using namespace dolsbl;

// All that the kernel would need of the C++ library, beyond its headers.
extern "C" void __cxa_pure_virtual() { __builtin_trap(); }

EXPORT Index dolsbl_call_size() { return sizeof(Call); }

// Takes all the memory that the call needs, and prepares a shared H. Null if there is too little.
EXPORT Job* dolsbl_open(const char* method, const Call* call, double* bytes) {
    const auto of_doubles =
        call->is_complex ? open_method<double, true> : open_method<double, false>;
    const auto of_floats = call->is_complex ? open_method<float, true> : open_method<float, false>;
    return (call->is_double ? of_doubles : of_floats)(method, *call, *bytes);
}

// Works for about that long. Each worker may be run by one thread at a time.
EXPORT int dolsbl_run(Job* job, Index worker, double seconds) { return job->run(worker, seconds); }

EXPORT Index dolsbl_finished(const Job* job) { return job->finished; }

EXPORT Index dolsbl_iterations(const Job* job) { return job->iterations; }

EXPORT void dolsbl_close(Job* job) { std::free(job->block); }
