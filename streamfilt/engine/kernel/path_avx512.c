/* The loops for AVX-512. The filter keeps its four lanes, since look-ahead over eight costs more
 * operations a sample; it gains 32 registers, and the sample loops gain the full width. */
#include "kernel.h"

#if HAVE_X86_PATHS
#define TARGET COMPILED_FOR("avx2,fma,avx512f,avx512vl,avx512bw,avx512dq")
#define USE_AVX2
#include "vector.h"

#include "samples.h"
#include "sections.h"

DEFINE_PATH(avx512);
#endif
