// What the text of every kernel may use. TEAM, SHARED and IS_LONG are defined before it.
// Only the first part is CUDA's own: `host.h` stands in for it on a CPU.

typedef signed char i8;
typedef unsigned char u8;
typedef short i16;
typedef unsigned short u16;
typedef int i32;
typedef unsigned u32;
typedef long long i64;
typedef unsigned long long u64;
typedef float f32;
typedef double f64;

#ifdef __CUDACC__
constexpr int WIDTH = TEAM < 32 ? TEAM : 32;  // a team's threads in one warp
constexpr int BLOCK = TEAM < 32 ? 32 : TEAM;
#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK)
#define FUNCTION __device__ __forceinline__

FUNCTION int own_team() { return TEAM < 32 ? threadIdx.x / TEAM : 0; }
FUNCTION int own_call() { return blockIdx.x * (BLOCK / TEAM) + own_team(); }
FUNCTION int own_thread() { return threadIdx.x % TEAM; }
FUNCTION char* own_shared() {
  extern __shared__ u64 pool[];
  return (char*)pool + own_team() * SHARED;
}
FUNCTION u32 own_lanes() { return ~0u >> (32 - WIDTH) << own_team() * WIDTH; }
FUNCTION void barrier() {
  if (TEAM > 32) __syncthreads();
  else __syncwarp(own_lanes());
}
FUNCTION u32 word_of_lane(u32 word, int lane) { return __shfl_sync(own_lanes(), word, lane, WIDTH); }
template <class T> FUNCTION void atomic_add(T* total, T term) { atomicAdd(total, term); }
FUNCTION int count_ones(u32 word) { return __popc(word); }
FUNCTION int count_ones(u64 word) { return __popcll(word); }
FUNCTION f64 inverse_erf(f64 x) { return erfinv(x); }

#if __CUDA_ARCH__ >= 800  // single instructions that do what the templates below do
FUNCTION f32 maximum(f32 a, f32 b) {
  asm("max.NaN.f32 %0, %0, %1;" : "+f"(a) : "f"(b));
  return a;
}
FUNCTION f32 minimum(f32 a, f32 b) {
  asm("min.NaN.f32 %0, %0, %1;" : "+f"(a) : "f"(b));
  return a;
}
#endif

// A long kernel, such as that of a whole suite, compiles three times as fast with one copy of each
// of these functions and with its folds left as loops. It also needs half the registers.
#if IS_LONG
#define APART(f) template <class... T> __device__ __noinline__ auto f##_apart(T... x) { return f(x...); }
APART(sin) APART(cos) APART(exp) APART(log) APART(pow)
#define sin sin_apart
#define cos cos_apart
#define exp exp_apart
#define log log_apart
#define pow pow_apart
#endif
#endif

template <class T> constexpr bool is_signed = (T)-1 < 0;
template <class T> constexpr bool is_real = (T)0.5 != 0 && sizeof(T) > 1;

template <class T, class From> FUNCTION T bit_cast(From value) {
  T result;
  memcpy(&result, &value, sizeof result);
  return result;
}

// NaN wins both contests, and -0 is less than 0.
template <class T> FUNCTION T maximum(T a, T b) {
  if constexpr (is_real<T>) return a != a || a > b || (a == b && signbit(b)) ? a : b;
  else return a > b ? a : b;
}
template <class T> FUNCTION T minimum(T a, T b) {
  if constexpr (is_real<T>) return a != a || a < b || (a == b && signbit(a)) ? a : b;
  else return a < b ? a : b;
}

// The nearest index from 0 to `last`.
template <class T> FUNCTION int within(T index, int last) {
  const T natural = index > 0 ? index : 0;
  return natural < last ? (int)natural : last;
}

// Division by 0 and by -1, which C++ may leave undefined.
template <class T> FUNCTION T quotient(T a, T b) {
  return b == 0 ? (T)-1 : is_signed<T> && b == (T)-1 ? (T)-(u64)a : (T)(a / b);
}
template <class T> FUNCTION T residue(T a, T b) {
  return b == 0 ? a : is_signed<T> && b == (T)-1 ? (T)0 : (T)(a % b);
}

// A real number as another type. An integer saturates, and takes NaN as 0.
template <class T, class From> FUNCTION T converted(From x) {
  if constexpr ((T)0.5 != 0) {
    return (T)x;
  } else {
    constexpr T most = ~0ull >> (64 - 8 * sizeof(T) + is_signed<T>), least = ~most;
    return x != x ? (T)0 : x >= (From)most ? most : x <= (From)least ? least : (T)x;
  }
}

// Giles's polynomials (2010), which XLA uses too, so that normal draws agree with a CPU's.
FUNCTION f32 inverse_erf(f32 x) {
  const f32 centre[] = {2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f,
                        0.00021858087f, -0.00125372503f, -0.00417768164f, 0.246640727f, 1.50140941f};
  const f32 tails[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f,
                       0.00573950773f, -0.0076224613f, 0.00943887047f, 1.00167406f, 2.83297682f};
  const f32 w = -log1p(-x * x);
  f32 sum = 0;
  if (w < 5) {
#pragma unroll
    for (int k = 0; k < 9; k++) sum = fma(sum, w - 2.5f, centre[k]);
  } else {
#pragma unroll
    for (int k = 0; k < 9; k++) sum = fma(sum, sqrt(w) - 3, tails[k]);
  }
  return x * (fabs(x) == 1 ? w : sum);
}

// Threefry-2x32 with 20 rounds (Salmon et al. 2011). The first word of the result is its low half.
FUNCTION u64 threefry(u32 first, u32 second, u32 x, u32 y) {
  const u32 keys[] = {first, second, first ^ second ^ 0x1BD11BDA};
  const int turns[] = {13, 15, 26, 6, 17, 29, 16, 24};
  x += keys[0];
  y += keys[1];
#pragma unroll
  for (int round = 0; round < 20; round++) {
    x += y;
    y = (y << turns[round % 8] | y >> (32 - turns[round % 8])) ^ x;
    if (round % 4 == 3) {
      x += keys[(round / 4 + 1) % 3];
      y += keys[(round / 4 + 2) % 3] + round / 4 + 1;
    }
  }
  return (u64)y << 32 | x;
}

// A reduction by one thread, in the order of its terms.
template <int COUNT, class T, class Term, class Combine>
FUNCTION T fold(int, T total, Term term, Combine combine) {
#if IS_LONG
#pragma unroll 1
#endif
  for (int k = 0; k < COUNT; k++) total = combine(total, term(k));
  return total;
}

template <class T> FUNCTION T value_of_lane(T value, int lane) {
  u32 words[(sizeof value + 3) / 4] = {};
  memcpy(words, &value, sizeof value);
#pragma unroll
  for (int k = 0; k < sizeof words / 4; k++) words[k] = word_of_lane(words[k], lane);
  memcpy(&value, words, sizeof value);
  return value;
}

// A reduction in 32 parts, which then meet in pairs. A team of fewer threads takes several parts
// each, so the order is the same. Every warp finds the whole result, and so needs no barrier.
template <int COUNT, class T, class Term, class Combine>
FUNCTION T fold_by_warp(int thread, T start, Term term, Combine combine) {
  constexpr int PARTS = 32 / WIDTH;
  const int lane = thread % WIDTH;
  T parts[PARTS];
  for (int part = 0; part < PARTS; part++) {
    parts[part] = start;
#pragma unroll 1
    for (int k = part * WIDTH + lane; k < COUNT; k += 32) parts[part] = combine(parts[part], term(k));
  }
  for (int half = PARTS / 2; half; half /= 2)
    for (int part = 0; part < half; part++) parts[part] = combine(parts[part], parts[part + half]);
  T total = parts[0];
#pragma unroll
  for (int half = WIDTH / 2; half; half /= 2) total = combine(total, value_of_lane(total, lane ^ half));
  return value_of_lane(total, 0);
}
