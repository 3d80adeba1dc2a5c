/* The reader of module ELFs. What it accepts is loaded, and interpreted for one SEAMCALL. */
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <tdxsim/image.h>

#include "fuzz/target.h"
#include "seam/image/module_file.h"
#include "sim/platform.h"

#define MAX_INSTRUCTIONS 2000U
#define MAX_LOADED_BYTES (64 * KIB) /* More would only make an input slow. */

/* The public API takes a path. */
static const char *as_file(const uint8_t *data, size_t size)
{
    static char path[32];
    static int file;

    if (!*path) {
        file = memfd_create("input", MFD_CLOEXEC);
        snprintf(path, sizeof(path), "/proc/self/fd/%d", file);
    }
    REQUIRE(ftruncate(file, 0) == 0 && pwrite(file, data, size, 0) == (ssize_t)size, "%s: %s", path,
            strerror(errno));
    return path;
}

static void check_instruction(void *arg, const char *function, uint64_t offset, bool reached)
{
    (void)arg;
    (void)reached;
    REQUIRE(offset < MAX_LOADED_BYTES && (!function || *function),
            "coverage has an instruction outside the code, or in a function without a name");
}

static void run(const char *path)
{
    struct tdxsim_coverage coverage;
    struct tdxsim_image *image;
    struct tdxsim_error error;
    struct tdxsim *sim;

    REQUIRE(tdxsim_image_open(path, &image, &error) == TDXSIM_OK, "%s", error.message);
    enum tdxsim_result result = tdxsim_create(&TDXSIM_CONFIG(.image = image), &sim, &error);
    if (result == TDXSIM_OK) {
        image_core_set_limit(sim->image_core, MAX_INSTRUCTIONS);
        REQUIRE(tdxsim_seamcall(sim, 0, &(struct tdxsim_regs){0}) >= 0 || *tdxsim_last_error(sim),
                "the interpreter gave up without a message");
        tdxsim_destroy(sim);
    } else {
        require_clear_refusal(result, &error, "");
    }
    REQUIRE(tdxsim_image_coverage(image, &coverage, check_instruction, NULL, &error) == TDXSIM_OK &&
                coverage.reached <= coverage.total,
            "the image's coverage is wrong");
    tdxsim_image_close(image);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct tdxsim_error error;
    struct image *image;
    enum tdxsim_result result = image_open(data, size, &image, &error);

    if (result != TDXSIM_OK) {
        require_clear_refusal(result, &error, "not a TDX module");
        return 0;
    }

    bool small = image->elf.size <= MAX_LOADED_BYTES;
    image_close(image);
    if (small)
        run(as_file(data, size));
    return 0;
}
