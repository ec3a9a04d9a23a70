// The entry points of the compiled core: one for XLA, and one for plain calls on NumPy arrays.
//
// This file is compiled once for each set of vector instructions. It uses the C library alone.
#include "circuit.h"
#include "exponential.h"
#include "uniformization.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "xla/ffi/api/c_api.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// Every kernel computes in float64, so float32 arrays are replaced by copies around it.
static void run(Call& call) {
  constexpr void (*kKernels[])(Call&) = {exponential, uniformization, circuit};
  const FlushSubnormals flush;
  Memory memory(call);
  const Index count = call.argument_count + call.result_count;
  float** const narrow = memory.take<float*>(count);
  for (Index k = 0; k < count && !call.error(); k++) {
    Array& array = call.arguments[k];
    if (array.type != kFloat32) continue;
    narrow[k] = static_cast<float*>(array.data);
    array = {memory.take<double>(array.size), array.size, kFloat64};
    if (k >= call.argument_count || call.error()) continue;
    for (Index i = 0; i < array.size; i++) array.reals()[i] = narrow[k][i];
  }
  const Index kernel = call.option(0, 2);
  if (!call.error()) kKernels[kernel](call);
  for (Index k = call.argument_count; k < count && !call.error(); k++) {
    const Array& array = call.arguments[k];
    for (Index i = 0; narrow[k] && i < array.size; i++) narrow[k][i] = array.reals()[i];
  }
}

// Returns the message of an error, or null.
EXPORT const char* jaxrel_run(Array* arrays, Index arguments, Index results) {
  Call call(arrays, arguments, results);
  run(call);
  return call.error();
}

static Array array_of(const void* pointer) {
  const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(pointer);
  Index size = 1;
  for (Index axis = 0; axis < buffer.rank; axis++) size *= buffer.dims[axis];
  const Type type = buffer.dtype == XLA_FFI_DataType_S32   ? kInt32
                    : buffer.dtype == XLA_FFI_DataType_F32 ? kFloat32
                    : buffer.dtype == XLA_FFI_DataType_F64 ? kFloat64
                                                           : kOtherType;
  return {buffer.data, size, type};
}

EXPORT XLA_FFI_Error* jaxrel_handler(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto& metadata =
        *reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    // Minor versions only add to the interface, and nothing that they added is used here. So a
    // build with the headers of a later JAX also serves an earlier one.
    const int minor = lesser(XLA_FFI_API_MINOR, frame->api->api_version.minor_version);
    metadata.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, minor};
    metadata.traits = 0;
    return nullptr;
  }
  const Index arguments = frame->args.size, results = frame->rets.size;
  Array* const arrays = static_cast<Array*>(calloc(arguments + results + 1, sizeof(Array)));
  for (Index k = 0; arrays && k < arguments + results; k++) {
    arrays[k] = array_of(k < arguments ? frame->args.args[k] : frame->rets.rets[k - arguments]);
  }
  const char* const message = arrays ? jaxrel_run(arrays, arguments, results) : kNoMemory;
  free(arrays);
  if (!message) return nullptr;
  // JAX looks for signals five times a second while it waits. Let it raise KeyboardInterrupt first.
  const timespec pause = {0, 300'000'000};
  if (message == kInterrupted) nanosleep(&pause, nullptr);
  const auto code = message == kNoMemory      ? XLA_FFI_Error_Code_RESOURCE_EXHAUSTED
                    : message == kInterrupted ? XLA_FFI_Error_Code_CANCELLED
                                              : XLA_FFI_Error_Code_INVALID_ARGUMENT;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return frame->api->XLA_FFI_Error_Create(&error);
}

EXPORT void jaxrel_set_threads(int threads) { pool::limit.set(lesser(threads, kMostThreads)); }

// The most doubles in a vector that both the processor and the system support.
EXPORT int jaxrel_widest_vector() {
#if defined(__x86_64__)
  constexpr unsigned kBasic = bit_OSXSAVE | bit_AVX | bit_FMA,
                     kWide = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & kBasic) != kBasic) return 2;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || (saved & 0x06) != 0x06)
    return 2;
  return (b & kWide) == kWide && (saved & 0xe6) == 0xe6 ? 8 : 4;
#else
  return 2;
#endif
}
