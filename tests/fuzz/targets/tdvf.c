/* The reader of TDVF images. What it accepts lies within the file, and builds a TD. */
#include <string.h>

#include <tdxsim/vmm.h>

#include "fuzz/target.h"
#include "mem/bits.h"

#define MAX_BUILT_BYTES (64 * KIB) /* More would only make an input slow. */

/* Returns how much memory a host must add. */
static uint64_t check_sections(const struct tdxsim_firmware *firmware, const uint8_t *data,
                               size_t size)
{
    const struct tdxsim_section *section;
    uint64_t added = 0;

    for (unsigned i = 0; (section = tdxsim_firmware_section(firmware, i)); i++) {
        REQUIRE(is_aligned(section->gpa | section->memory_size, PAGE_BYTES),
                "section %u is not in whole pages", i);
        REQUIRE(!section->data_size || memmem(data, size, section->data, section->data_size),
                "the data of section %u is not in the file", i);
        if (!(section->attributes & TDXSIM_SECTION_PAGE_AUG))
            added += section->memory_size;
    }
    REQUIRE(added <= TDXSIM_FIRMWARE_MAX_MEMORY, "the sections pass the limit");
    return added;
}

static void build(const struct tdxsim_firmware *firmware, enum tdxsim_measure_order order)
{
    static struct tdxsim *sim;
    static struct tdxsim_vmm *vmm;
    struct tdxsim_error error;
    struct tdxsim_td *td;

    if (!sim) {
        REQUIRE(tdxsim_create(NULL, &sim, &error) == TDXSIM_OK, "%s", error.message);
        REQUIRE(tdxsim_vmm_create(sim, &vmm) == TDXSIM_OK, "%s", tdxsim_last_error(sim));
    }

    const struct tdxsim_td_config config = TDXSIM_TD_CONFIG(.firmware = firmware, .order = order);
    REQUIRE(tdxsim_td_create(vmm, &config, &td) == TDXSIM_OK &&
                tdxsim_td_finalize(td) == TDXSIM_OK && tdxsim_td_destroy(td) == TDXSIM_OK,
            "an accepted image builds no TD: %s", tdxsim_last_error(sim));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct tdxsim_firmware *firmware;
    struct tdxsim_error error;
    enum tdxsim_result result = tdxsim_firmware_parse(data, size, "input", &firmware, &error);

    if (result != TDXSIM_OK) {
        require_clear_refusal(result, &error, "input");
        return 0;
    }
    if (check_sections(firmware, data, size) <= MAX_BUILT_BYTES)
        build(firmware, size % 2 ? TDXSIM_ORDER_SECTION : TDXSIM_ORDER_PAGE);
    tdxsim_firmware_close(firmware);
    return 0;
}
