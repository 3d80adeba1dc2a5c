#include "image/toy.h"

#include "sim/file.h"

struct tdxsim *toy_create(struct tdxsim_image *image)
{
    struct tdxsim_config config = TDXSIM_CONFIG(.flags = TDXSIM_IGNORE_ENVIRONMENT,
                                                .module = image ? NULL : TOY_PATH, .image = image);
    struct tdxsim_error error;
    struct tdxsim *sim;

    if (tdxsim_create(&config, &sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    return sim;
}

uint8_t *toy_file(size_t *size)
{
    struct tdxsim_error error;
    uint8_t *bytes;

    if (file_read(TOY_PATH, "toy module", MIB, &bytes, size, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    return bytes;
}

struct tdxsim_regs toy_call(struct tdxsim *sim, unsigned lp, uint64_t leaf, uint64_t rcx,
                            uint64_t rdx)
{
    struct tdxsim_regs out = SEAMCALL(sim, lp, .rax = leaf, .rcx = rcx, .rdx = rdx);

    assert_int_equal(out.rax, 0);
    return out;
}

struct toy_places toy_where(struct tdxsim *sim, unsigned lp)
{
    struct tdxsim_regs out = toy_call(sim, lp, TOY_WHERE, 0, 0);

    return (struct toy_places){out.rcx, out.rdx, out.r8, out.r9, out.r10};
}

uint64_t toy_load(struct tdxsim *sim, unsigned lp, uint64_t address)
{
    return toy_call(sim, lp, TOY_LOAD, address, 0).rdx;
}

void toy_store(struct tdxsim *sim, unsigned lp, uint64_t address, uint64_t value)
{
    toy_call(sim, lp, TOY_STORE, address, value);
}

struct sysinfo_table toy_sysinfo(struct tdxsim *sim)
{
    uint64_t address = toy_where(sim, 0).sysinfo;
    union {
        struct sysinfo_table table;
        uint64_t words[sizeof(struct sysinfo_table) / 8];
    } copy;

    for (size_t i = 0; i < COUNT_OF(copy.words); i++)
        copy.words[i] = toy_load(sim, 0, address + 8 * i);
    return copy.table;
}

uint64_t toy_map(struct tdxsim *sim, unsigned keyhole, uint64_t entry)
{
    struct sysinfo_table table = toy_sysinfo(sim);
    uint64_t address = table.keyholes.base + keyhole * PAGE_BYTES;

    toy_store(sim, 0, table.keyhole_entries.base + keyhole * sizeof(entry), entry);
    toy_call(sim, 0, TOY_FORGET, address, 0);
    return address;
}
