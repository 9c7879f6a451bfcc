/* The loops for AVX2 with fused multiply-add. */
#include "kernel.h"

#if HAVE_X86_PATHS
#define TARGET COMPILED_FOR("avx2,fma")
#define USE_AVX2
#include "vector.h"

#include "samples.h"
#include "sections.h"

DEFINE_PATH(avx2, NULL);
#endif
