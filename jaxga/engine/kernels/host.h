// Stands in for CUDA, so that a C++ compiler can build a kernel for a CPU. A team has real threads,
// in which ThreadSanitizer finds a missing barrier. TEAM is defined before this file.

#include <math.h>
#include <pthread.h>
#include <string.h>

#define KERNEL static
#define FUNCTION static inline
#define lgamma(x) lgamma_alone(x)

constexpr int WIDTH = TEAM < 32 ? TEAM : 32;

struct Warp {
  pthread_barrier_t meeting;
  unsigned words[WIDTH];
};
struct Team {
  pthread_barrier_t meeting;
  Warp warps[TEAM / WIDTH];
  unsigned long long shared[SHARED / 8];
  void** pointers;
  int first, end;
};
struct Member {
  Team* team;
  int thread, call;
};
static thread_local Member* me;

FUNCTION int own_call() { return me->call; }
FUNCTION int own_thread() { return TEAM > 1 ? me->thread : 0; }
FUNCTION char* own_shared() { return (char*)me->team->shared; }
FUNCTION void barrier() {
  if (TEAM > 1) pthread_barrier_wait(&me->team->meeting);
}
FUNCTION unsigned word_of_lane(unsigned word, int lane) {
  if (TEAM == 1) return word;
  Warp& warp = me->team->warps[me->thread / WIDTH];
  warp.words[me->thread % WIDTH] = word;
  pthread_barrier_wait(&warp.meeting);
  word = warp.words[lane];
  pthread_barrier_wait(&warp.meeting);
  return word;
}
template <class T> FUNCTION void atomic_add(T* total, T term) {
  __atomic_fetch_add(total, term, __ATOMIC_RELAXED);
}
FUNCTION int count_ones(unsigned long long word) { return __builtin_popcountll(word); }
FUNCTION double lgamma_alone(double x) {  // `lgamma` writes to a global variable
  int sign;
  return lgamma_r(x, &sign);
}

// Winitzki's approximation (2008), refined by Halley's method.
FUNCTION double inverse_erf(double y) {
  const double size = fabs(y), l = log1p(-size) + log1p(size), t = 4.33 + l / 2;
  double x = size < 0.01 ? 0.886 * size : sqrt(sqrt(t * t - l / 0.147) - t);
  for (int step = 0; step < 3 && size < 1; step++) {
    const double excess = size < 0.5 ? erf(x) - size : 1 - size - erfc(x);
    x -= excess / (M_2_SQRTPI * exp(-x * x) + x * excess);
  }
  return copysign(x, y);
}

static void make_call(void** pointers, int count);

static void* work(void* member) {
  me = (Member*)member;
  for (me->call = me->team->first; me->call < me->team->end; me->call++) {
    make_call(me->team->pointers, me->team->end);
    barrier();
  }
  return nullptr;
}

// One team makes the calls from `first` to before `end`.
extern "C" void launch(int first, int end, void** pointers) {
  Team team = {.pointers = pointers, .first = first, .end = end};
  Member members[TEAM];
  pthread_t threads[TEAM];
  memset(team.shared, 0xFF, sizeof team.shared);  // NaN, which shows what is read too early
  pthread_barrier_init(&team.meeting, nullptr, TEAM);
  for (Warp& warp : team.warps) pthread_barrier_init(&warp.meeting, nullptr, WIDTH);
  for (int thread = 0; thread < TEAM; thread++) members[thread] = {&team, thread};
  for (int thread = 1; thread < TEAM; thread++)
    pthread_create(&threads[thread], nullptr, work, &members[thread]);
  work(&members[0]);
  for (int thread = 1; thread < TEAM; thread++) pthread_join(threads[thread], nullptr);
}
