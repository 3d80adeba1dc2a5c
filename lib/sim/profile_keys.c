#include "sim/profile_keys.h"

#include <stdlib.h>
#include <string.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/json.h"

#define PROFILE_VERSION      1U
#define MAX_ROWS             CPU_MAX_LPS /* Of any one list. */
#define APIC_IDS_PER_PACKAGE 128U

static const char *const integrities[] = {"cryptographic", "logical", NULL};

/* How to read a list of objects into an array. */
struct list {
    const char *key;
    const char *const *row_keys;
    size_t row_size;
    enum tdxsim_result (*read_row)(const json_t *object, void *row, struct tdxsim_error *error);
};

static enum tdxsim_result need_u32(const json_t *object, const char *key, uint32_t *value,
                                   struct tdxsim_error *error)
{
    uint64_t wide;

    PASS(need_number(object, key, UINT32_MAX, &wide, error));
    *value = wide;
    return TDXSIM_OK;
}

static enum tdxsim_result read_lp(const json_t *object, void *row, struct tdxsim_error *error)
{
    struct cpu_profile_lp *lp = row;

    PASS(need_u32(object, "package", &lp->package, error));
    return need_u32(object, "x2apic_id", &lp->x2apic_id, error);
}

static enum tdxsim_result read_range(const json_t *object, void *row, struct tdxsim_error *error)
{
    struct tdxsim_range *range = row;

    PASS(need_number(object, "base", UINT64_MAX, &range->base, error));
    return need_number(object, "size", UINT64_MAX, &range->size, error);
}

static enum tdxsim_result read_cpuid(const json_t *object, void *row, struct tdxsim_error *error)
{
    struct cpu_profile_cpuid *leaf = row;

    *leaf = (struct cpu_profile_cpuid){.any_subleaf = !json_object_get(object, "subleaf")};
    PASS(need_u32(object, "leaf", &leaf->leaf, error));
    if (!leaf->any_subleaf)
        PASS(need_u32(object, "subleaf", &leaf->subleaf, error));
    PASS(need_u32(object, "eax", &leaf->value.eax, error));
    PASS(need_u32(object, "ebx", &leaf->value.ebx, error));
    PASS(need_u32(object, "ecx", &leaf->value.ecx, error));
    return need_u32(object, "edx", &leaf->value.edx, error);
}

/* Makes room in `*rows` for `more` after the first `kept`. */
static enum tdxsim_result resize(const void *rows, size_t kept, size_t more, size_t row_size,
                                 const char *key, struct tdxsim_error *error)
{
    void **array = (void **)rows;

    if (more > MAX_ROWS)
        return error_set(error, TDXSIM_E_LIMIT, "\"%s\" has %zu entries, over the limit of %u", key,
                         more, MAX_ROWS);

    void *grown = realloc(*array, (kept + more + 1) * row_size);
    if (!grown)
        return error_out_of_memory(error);
    *array = grown;
    return TDXSIM_OK;
}

/* The layer's rows replace those in `*rows`, or with `append` follow them. */
static enum tdxsim_result read_list(const json_t *layer, const struct list *list, bool append,
                                    const void *rows, size_t *count, struct tdxsim_error *error)
{
    json_t *array = NULL;
    json_t *object;
    size_t index;

    PASS(get_typed(layer, list->key, JSON_ARRAY, &array, error));
    if (!array)
        return TDXSIM_OK;
    *count = append ? *count : 0;
    PASS(resize(rows, *count, json_array_size(array), list->row_size, list->key, error));

    json_array_foreach (array, index, object) {
        uint8_t *row = *(uint8_t *const *)rows + *count * list->row_size;

        if (!json_is_object(object))
            return error_set(error, TDXSIM_E_FORMAT, "%s[%zu] is not an object", list->key, index);
        if (check_keys(object, key_is_among, list->row_keys, error) != TDXSIM_OK ||
            list->read_row(object, row, error) != TDXSIM_OK)
            return error_prefix(error, "%s[%zu]", list->key, index);
        ++*count;
    }
    return TDXSIM_OK;
}

/* The short form of "lps": so many packages, all alike. */
static enum tdxsim_result read_topology(struct cpu_profile *cpu, json_t *topology,
                                        struct tdxsim_error *error)
{
    uint64_t packages;
    uint64_t each;

    PASS(check_keys(topology, key_is_among, (const char *[]){"packages", "per_package", NULL},
                    error));
    PASS(need_number(topology, "packages", CPU_MAX_PACKAGES, &packages, error));
    PASS(need_number(topology, "per_package", APIC_IDS_PER_PACKAGE, &each, error));
    PASS(resize(&cpu->lps, 0, packages * each, sizeof(*cpu->lps), "lps", error));

    cpu->lp_count = packages * each;
    for (unsigned i = 0; i < cpu->lp_count; i++)
        ((struct cpu_profile_lp *)cpu->lps)[i] =
            (struct cpu_profile_lp){i / each, i / each * APIC_IDS_PER_PACKAGE + i % each};
    return TDXSIM_OK;
}

static enum tdxsim_result read_msrs(struct cpu_profile *cpu, const json_t *layer,
                                    struct tdxsim_error *error)
{
    json_t *msrs = NULL;
    json_t *value;
    const char *key;

    PASS(get_typed(layer, "msrs", JSON_OBJECT, &msrs, error));
    PASS(resize(&cpu->msrs, cpu->msr_count, json_object_size(msrs), sizeof(*cpu->msrs), "msrs",
                error));

    json_object_foreach (msrs, key, value) {
        struct cpu_profile_msr *msr = (struct cpu_profile_msr *)&cpu->msrs[cpu->msr_count];
        uint64_t index;

        if (key_is_remark(key))
            continue;
        if (!parse_number(key, &index) || index > UINT32_MAX)
            return error_set(error, TDXSIM_E_FORMAT, "msrs: \"%.60s\" is not the number of an MSR",
                             key);
        if (to_number(value, key, UINT64_MAX, &msr->value, error) != TDXSIM_OK)
            return error_prefix(error, "msrs");
        msr->index = index;
        cpu->msr_count++;
    }
    return TDXSIM_OK;
}

static enum tdxsim_result read_lists(struct cpu_profile *cpu, const json_t *layer,
                                     struct tdxsim_error *error)
{
    static const char *const lp_keys[] = {"package", "x2apic_id", NULL};
    static const char *const range_keys[] = {"base", "size", NULL};
    static const char *const cpuid_keys[] = {"leaf", "subleaf", "eax", "ebx", "ecx", "edx", NULL};
    static const struct list lps = {"lps", lp_keys, sizeof(*cpu->lps), read_lp};
    static const struct list ram = {"ram", range_keys, sizeof(*cpu->ram), read_range};
    static const struct list cmrs = {"cmrs", range_keys, sizeof(*cpu->cmrs), read_range};
    static const struct list cpuid = {"cpuid", cpuid_keys, sizeof(*cpu->cpuid), read_cpuid};

    if (!json_is_object(json_object_get(layer, "lps")))
        PASS(read_list(layer, &lps, false, &cpu->lps, &cpu->lp_count, error));
    else if (read_topology(cpu, json_object_get(layer, "lps"), error) != TDXSIM_OK)
        return error_prefix(error, "lps");
    PASS(read_list(layer, &ram, false, &cpu->ram, &cpu->ram_count, error));
    PASS(read_list(layer, &cmrs, false, &cpu->cmrs, &cpu->cmr_count, error));
    PASS(read_list(layer, &cpuid, true, &cpu->cpuid, &cpu->cpuid_count, error));
    PASS(read_msrs(cpu, layer, error));

    const char *absent = !cpu->lps         ? "lps"
                         : !cpu->ram       ? "ram"
                         : !cpu->cmrs      ? "cmrs"
                         : !cpu->cpuid     ? "cpuid"
                         : !cpu->msr_count ? "msrs"
                                           : NULL;
    return absent ? missing_key(absent, error) : TDXSIM_OK;
}

enum tdxsim_result profile_read_keys(struct profile *profile, json_t *layer,
                                     struct tdxsim_error *error)
{
    static const char *const keys[] = {
        "version",       "name",      "base",  "lps",  "ram",
        "cmrs",          "integrity", "cpuid", "msrs", "partial_write_erratum",
        "broadcast_mce", "msmi",      NULL};
    struct cpu_profile *cpu = &profile->cpu;
    uint64_t version = PROFILE_VERSION;
    unsigned integrity = cpu->logical_integrity;
    const char *name = NULL;

    PASS(get_number(layer, "version", UINT64_MAX, &version, error));
    if (version != PROFILE_VERSION)
        return error_set(error, TDXSIM_E_UNSUPPORTED,
                         "this release reads profiles of version %u only", PROFILE_VERSION);
    PASS(check_keys(layer, key_is_among, keys, error));
    PASS(get_string(layer, "name", &name, error));
    if (name && strlen(name) >= sizeof(profile->name))
        return error_set(error, TDXSIM_E_LIMIT, "\"name\" is longer than the limit of %zu bytes",
                         sizeof(profile->name) - 1);
    if (name)
        memcpy(profile->name, name, strlen(name) + 1);

    PASS(get_choice(layer, "integrity", integrities, &integrity, error));
    cpu->logical_integrity = integrity;
    PASS(get_flag(layer, "partial_write_erratum", &cpu->partial_write_erratum, error));
    PASS(get_flag(layer, "broadcast_mce", &cpu->broadcast_mce, error));
    PASS(get_flag(layer, "msmi", &cpu->msmi, error));
    return read_lists(cpu, layer, error);
}

static int add_ranges(json_t *array, const struct tdxsim_range *ranges, size_t count)
{
    int failed = 0;

    for (size_t i = 0; i < count; i++)
        failed |=
            json_array_append_new(array, json_pack("{soso}", "base", hex_number(ranges[i].base),
                                                   "size", hex_number(ranges[i].size)));
    return failed;
}

json_t *profile_to_json(const struct profile *profile)
{
    const struct cpu_profile *cpu = &profile->cpu;
    json_t *object =
        json_pack("{ss ss sb sb sb s[] s[] s[] s[] s{}}", "name", profile->name, "integrity",
                  integrities[cpu->logical_integrity], "partial_write_erratum",
                  cpu->partial_write_erratum, "broadcast_mce", cpu->broadcast_mce, "msmi",
                  cpu->msmi, "lps", "ram", "cmrs", "cpuid", "msrs");
    int failed = add_ranges(json_object_get(object, "ram"), cpu->ram, cpu->ram_count) |
                 add_ranges(json_object_get(object, "cmrs"), cpu->cmrs, cpu->cmr_count);

    for (const struct cpu_profile_lp *lp = cpu->lps; lp < cpu->lps + cpu->lp_count; lp++)
        failed |= json_array_append_new(json_object_get(object, "lps"),
                                        json_pack("{sIsI}", "package", (json_int_t)lp->package,
                                                  "x2apic_id", (json_int_t)lp->x2apic_id));
    for (const struct cpu_profile_cpuid *row = cpu->cpuid; row < cpu->cpuid + cpu->cpuid_count;
         row++)
        failed |= json_array_append_new(
            json_object_get(object, "cpuid"),
            json_pack("{so so* so so so so}", "leaf", hex_number(row->leaf), "subleaf",
                      row->any_subleaf ? NULL : hex_number(row->subleaf), "eax",
                      hex_number(row->value.eax), "ebx", hex_number(row->value.ebx), "ecx",
                      hex_number(row->value.ecx), "edx", hex_number(row->value.edx)));
    for (const struct cpu_profile_msr *msr = cpu->msrs; msr < cpu->msrs + cpu->msr_count; msr++) {
        char key[16];

        snprintf(key, sizeof(key), "0x%x", msr->index);
        failed |= json_object_set_new(json_object_get(object, "msrs"), key, hex_number(msr->value));
    }
    if (!failed)
        return object;
    json_decref(object);
    return NULL;
}
