// A stand-in for NVIDIA's driver, which refuses what the real one would. Its "module" is the path of
// a kernel that was built for the CPU.

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

#include <map>
#include <string>

enum { SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_CONTEXT = 201, NOT_FOUND = 500 };
constexpr size_t MEMORY = 1 << 26;
constexpr int POINTERS = 8;  // of a run's kernel

static thread_local int contexts;
static std::map<char*, size_t> blocks;
static int most_shared = 48 * 1024;

static int status(bool is_valid) { return !contexts ? INVALID_CONTEXT : is_valid ? SUCCESS : INVALID_VALUE; }

static bool holds(char* address, size_t size) {
  auto next = blocks.upper_bound(address);
  return next-- != blocks.begin() && address + size <= next->first + next->second;
}

static size_t free_bytes() {
  size_t left = MEMORY;
  for (auto& block : blocks) left -= block.second;
  return left;
}

static int launch(void* function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                  unsigned bz, unsigned shared, void* stream, void** parameters, void* extra) {
  void* pointers[POINTERS];
  const int count = *(int*)parameters[0], teams = bx / atoi(getenv("TEAM"));
  bool is_valid = gy * gz * by * bz == 1 && bx % 32 == 0 && bx <= 1024 && shared <= most_shared;
  is_valid &= gx == (count + teams - 1) / teams && shared == teams * atoi(getenv("SHARED"));
  for (int k = 0; k < POINTERS; k++) is_valid &= holds((char*)(pointers[k] = *(void**)parameters[k + 1]), 1);
  if (!status(is_valid)) ((void (*)(int, int, void**))function)(0, count, pointers);
  return status(is_valid);
}

#define CALL(name, ...) {#name, (void*)+[] __VA_ARGS__}

static std::map<std::string, void*> calls = {
    CALL(cuInit, (int) { return 0; }),
    CALL(cuDriverGetVersion, (int* version) { return *version = 13000, 0; }),
    CALL(cuDeviceGet, (int* device, int ordinal) { return *device = ordinal, 0; }),
    CALL(cuDeviceGetAttribute, (int* value, int name, int) { return *value = name == 75 ? 9 : 0, 0; }),
    CALL(cuDevicePrimaryCtxRetain, (void** context, int) { return *context = &blocks, 0; }),
    CALL(cuCtxPushCurrent, (void* context) { return contexts++, status(context == &blocks); }),
    CALL(cuCtxPopCurrent, (void**) { return contexts--, 0; }),
    CALL(cuModuleLoadData, (void** module, char* path) { return status(*module = dlopen(path, RTLD_NOW)); }),
    CALL(cuModuleGetFunction, (void** function, void* module, char* name) {
      return status((*function = dlsym(module, "launch")) && !strcmp(name, "calls"));
    }),
    CALL(cuFuncSetAttribute, (void*, int name, int size) { return status(name == 8 && (most_shared = size) <= 65536); }),
    CALL(cuMemGetInfo, (size_t* left, size_t* all) { return *left = free_bytes(), *all = MEMORY, status(true); }),
    CALL(cuMemAlloc, (char** address, size_t size) {
      if (size > free_bytes()) return (int)OUT_OF_MEMORY;
      return blocks[*address = (char*)malloc(size)] = size, status(size > 0);
    }),
    CALL(cuMemFree, (char* address) { return free(address), status(blocks.erase(address)); }),
    CALL(cuMemcpyHtoD, (char* to, char* from, size_t size) { return status(holds(to, size) && memcpy(to, from, size)); }),
    CALL(cuMemcpyDtoH, (char* to, char* from, size_t size) { return status(holds(from, size) && memcpy(to, from, size)); }),
    CALL(cuStreamSynchronize, (void*) { return status(true); }),
    {"cuLaunchKernel", (void*)launch},
};

extern "C" int cuDriverGetVersion(int* version) { return *version = 13000, 0; }

extern "C" int cuGetProcAddress_v2(const char* name, void** call, int, unsigned long long, int*) {
  calls["cuGetProcAddress"] = (void*)cuGetProcAddress_v2;
  *call = calls.count(name) ? calls[name] : nullptr;
  return *call ? SUCCESS : NOT_FOUND;
}
