// Which build of the kernel this processor can run. A library of its own, so that nothing compiled
// for a wider instruction set is loaded before the answer is known.

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "export.h"

// 0 for the portable build, 1 for AVX2 and 2 for AVX-512. The tests are those of Intel's Software
// Developer's Manual, volume 1, sections 14.7.1 and 15.2.
EXPORT int dolsbl_cpu_level() {
#if defined(__x86_64__)
    const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    // Which registers the operating system saves.
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has(saved, 0x6) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 0;
    return has(saved, 0xe6) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) ? 2 : 1;
#else
    return 0;
#endif
}
