/* What every fuzz target has: libFuzzer's entry point, and a way to report a finding. */
#ifndef FUZZ_TARGET_H
#define FUZZ_TARGET_H

#include <tdxsim/base.h>

int LLVMFuzzerInitialize(int *argc, char ***argv); /* Optional, and only an engine calls it. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Prints what is wrong and aborts, which is how a fuzzer learns of it. */
_Noreturn __attribute__((format(printf, 1, 2))) void finding(const char *format, ...);

#define REQUIRE(condition, ...) ((condition) ? (void)0 : finding(__VA_ARGS__))

/* A reader that refuses a file must blame the file, and say where: `name` starts its message. */
void require_clear_refusal(enum tdxsim_result result, const struct tdxsim_error *error,
                           const char *name);

#endif
