/*
 * The reader of platform profiles, and what the module makes of an unusual platform. What the
 * reader accepts is written out and read back unchanged, and then the platform is brought up.
 *
 * An input that starts with a zero byte is no text: it flips bits in the default profile's CPUID
 * leaves and MSRs, which mutations of JSON would seldom do.
 */
#include <jansson.h>

#include <tdxsim/vmm.h>

#include "fuzz/target.h"
#include "sim/platform.h"

/* More would only make an input slow. */
#define MAX_LPS       16U
#define MAX_CMR_BYTES (4 * GIB)

static const char small_server[] =
    "{\"lps\": {\"packages\": 1, \"per_package\": 2},"
    " \"cmrs\": [{\"base\": \"0x100000000\", \"size\": \"0x40000000\"}]}";

static void add_layer(struct profile *profile, json_t *layer)
{
    struct tdxsim_error error;

    REQUIRE(layer && profile_add_object(profile, layer, "input", &error) == TDXSIM_OK,
            "a profile that was written cannot be read: %s", layer ? error.message : "no memory");
}

static void flip_bits(struct profile *profile, const uint8_t *data, size_t size)
{
    struct cpu_profile_cpuid *leaves = (struct cpu_profile_cpuid *)profile->cpu.cpuid;
    struct cpu_profile_msr *msrs = (struct cpu_profile_msr *)profile->cpu.msrs;

    for (; size >= 2; data += 2, size -= 2) {
        struct tdxsim_cpuid *leaf = &leaves[data[0] % profile->cpu.cpuid_count].value;
        uint32_t *words[] = {&leaf->eax, &leaf->ebx, &leaf->ecx, &leaf->edx};

        if (data[1] < 128)
            *words[data[1] / 32] ^= BIT(data[1] % 32);
        else
            msrs[data[0] % profile->cpu.msr_count].value ^= BIT(data[1] % 64);
    }
}

static void check_round_trip(const struct profile *profile)
{
    struct profile copy = {0};
    json_t *first = profile_to_json(profile);

    add_layer(&copy, first);
    json_t *second = profile_to_json(&copy);
    REQUIRE(json_equal(first, second), "the profile changes when it is written and read");
    json_decref(first);
    json_decref(second);
    profile_free(&copy);
}

static bool is_small(const struct cpu_profile *cpu)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < cpu->cmr_count; i++)
        bytes += min_u64(cpu->cmrs[i].size, MAX_CMR_BYTES + 1);
    return cpu->lp_count <= MAX_LPS && bytes <= MAX_CMR_BYTES;
}

static enum tdxsim_result run_and_destroy(struct tdxsim *sim, struct tdxsim_td *td)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = tdxsim_td_tdvpr(td, 0)};

    if (tdxsim_seamcall(sim, 0, &regs) == TDXSIM_ENTERED &&
        tdxsim_step(sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs) == TDXSIM_OK)
        tdxsim_tdcall(sim, 0, &(struct tdxsim_regs){.rax = TDXSIM_TDG_VP_VMCALL});
    return tdxsim_td_destroy(td);
}

/* The module may refuse the platform at any step, but the helpers must then say why. */
static void bring_up(struct tdxsim *sim)
{
    enum tdxsim_result result = TDXSIM_E_STATE;
    struct tdxsim_vmm *vmm = NULL;
    struct tdxsim_td *td;

    if (tdxsim_vmm_create(sim, &vmm) == TDXSIM_OK &&
        tdxsim_td_create(vmm, NULL, &td) == TDXSIM_OK && tdxsim_td_finalize(td) == TDXSIM_OK)
        result = run_and_destroy(sim, td);
    REQUIRE(result == TDXSIM_OK || *tdxsim_last_error(sim), "a helper failed without a message");
    tdxsim_vmm_destroy(vmm);
}

static bool read_input(struct profile *profile, const uint8_t *data, size_t size)
{
    static json_t *base;
    struct tdxsim_error error;

    if (!base) {
        struct profile whole = {0};

        REQUIRE(profile_add_builtin(&whole, DEFAULT_PROFILE, &error) == TDXSIM_OK &&
                    profile_add_text(&whole, small_server, sizeof(small_server) - 1, "base",
                                     &error) == TDXSIM_OK,
                "%s", error.message);
        base = profile_to_json(&whole);
        profile_free(&whole);
    }
    add_layer(profile, base);
    if (size && data[0] == 0) {
        flip_bits(profile, data + 1, size - 1);
        return true;
    }

    enum tdxsim_result result = profile_add_text(profile, data, size, "input", &error);
    if (result == TDXSIM_OK)
        check_round_trip(profile);
    else
        require_clear_refusal(result, &error, "input");
    return result == TDXSIM_OK;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct profile profile = {0};
    struct tdxsim_error error;
    struct tdxsim *sim;

    if (!read_input(&profile, data, size)) {
        profile_free(&profile);
        return 0;
    }

    bool small = is_small(&profile.cpu);
    enum tdxsim_result result = sim_create(&TDXSIM_CONFIG(), &profile, &sim, &error);
    if (result != TDXSIM_OK)
        require_clear_refusal(result, &error, "input");
    else if (small)
        bring_up(sim);
    tdxsim_destroy(sim);
    return 0;
}
