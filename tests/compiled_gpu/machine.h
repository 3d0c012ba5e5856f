/* What a translated kernel sees of the simulated GPU. It assumes a little-endian host. */

#include <float.h>
#include <math.h>
#include <stdint.h>

typedef uint64_t u64;
typedef int64_t s64;

/* PTX's registers are untyped bits, which each instruction reads as the type that it names. */
typedef union {
    uint64_t b64, u64;
    int64_t s64;
    uint32_t b32, u32, halves[2];
    int32_t s32;
    double f64;
    float f32;
    unsigned pred : 1;
} Register;

#define LITERAL(bits) ((Register){.b64 = bits})
/* A register that is read before it is written gives NaN, or an address that is out of bounds. */
#define UNSET {.b64 = UINT64_MAX}
#define RUN_THREAD void run_thread(const Register *parameters, uint32_t thread, uint32_t block, uint32_t blocks)

RUN_THREAD;
u64 load(u64 address);
void store(u64 address, u64 bits);

/* rcp.approx.ftz.f64 reads and writes only the upper 32 bits of a double. */
static inline double rough_reciprocal(double value) {
    Register bits = {.f64 = value};
    bits.halves[0] = 0;
    bits.f64 = 1 / bits.f64;
    bits.halves[0] = 0;
    return bits.f64;
}
