/* The image core: keeps track of which ELF is loaded, and runs it when the module is entered. */
#include <stdlib.h>

#include "seam/image/instructions.h"
#include "seam/image/loader.h"
#include "seam/image/report.h"

/* An ELF that has been installed. It stays, since a snapshot may bring it back. */
struct known_image {
    struct known_image *older;
    struct image *image;
    uint64_t number;
    bool owned;
};

/* Kept at the end of the SYSINFO page, where it is part of every snapshot. */
struct load_record {
    uint64_t image_number;
    struct image_layout layout;
};

struct runner {
    struct x86 *x86; /* Made when the LP first enters the module. */
    char report[IMAGE_REPORT_BYTES];
    _Atomic uint64_t executed;
};

struct image_core {
    struct seam_core interface;
    struct known_image *known;
    uint64_t limit;

    struct machine *machine; /* These are set by the first load. */
    struct runner *runners;
    unsigned runner_count;
    uint64_t record_hpa;

    const struct image *image;
    struct image_layout layout;
    struct x86_program program;
};

static struct image_core *core_of(const struct lp *lp)
{
    return seam_current_core(lp)->data;
}

static void run(struct lp *lp)
{
    struct image_core *core = core_of(lp);
    struct runner *runner = &core->runners[lp->index];

    if (!runner->x86)
        runner->x86 = x86_create(lp, &core->program);
    if (!runner->x86) {
        seam_core_fail(lp, "out of memory for the interpreter");
        return;
    }
    x86_enter(runner->x86, lp->vmcs);

    enum x86_stop stop = x86_run(runner->x86, core->limit);

    atomic_store_explicit(&runner->executed, runner->x86->executed, memory_order_relaxed);
    if (stop == X86_LEFT)
        return;
    image_report(core->image, runner->x86, stop, runner->report);
    if (stop != X86_TRIPLE_FAULT) {
        seam_core_fail(lp, "%s", runner->report);
        return;
    }
    /* For a machine check the CPU's own note, which names the line, says more. */
    if (runner->x86->cause.vector != VECTOR_MC || !lp->note.format)
        lp->note = (struct lp_note){.format = runner->report};
    seam_core_shutdown(lp);
}

static void start_lp(struct lp *lp)
{
    const struct image_core *core = core_of(lp);

    image_set_host_state(core->image, &core->layout, lp);
}

static void switch_to(struct image_core *core, const struct image *image,
                      const struct image_layout *layout)
{
    core->image = image;
    core->layout = *layout;
    core->program.code = image->code;
    core->program.memory = layout->code;
}

static bool remember(struct image_core *core, struct image *image, bool owned)
{
    struct known_image *known = malloc(sizeof(*known));

    if (!known)
        return false;
    *known =
        (struct known_image){core->known, image, core->known ? core->known->number + 1 : 1, owned};
    core->known = known;
    return true;
}

static enum tdxsim_result out_of_memory(struct tdxsim_error *error)
{
    return machine_error(error, TDXSIM_E_MEMORY, "out of memory for the image core");
}

static enum tdxsim_result recognise(struct image_core *core, const struct seam_load *load,
                                    const struct known_image **found, struct tdxsim_error *error)
{
    struct image *image;

    for (*found = core->known; *found; *found = (*found)->older) {
        image = (*found)->image;
        if (image->size == load->image_size && memcmp(image->bytes, load->image, image->size) == 0)
            return TDXSIM_OK;
    }

    enum tdxsim_result result = image_open(load->image, load->image_size, &image, error);

    if (result != TDXSIM_OK)
        return result;
    if (!remember(core, image, true)) {
        image_close(image);
        return out_of_memory(error);
    }
    *found = core->known;
    return TDXSIM_OK;
}

static enum tdxsim_result load_image(const struct seam_core *interface,
                                     const struct seam_load *load, struct tdxsim_error *error)
{
    struct image_core *core = interface->data;
    const struct known_image *known;
    struct load_record record;
    enum tdxsim_result result = recognise(core, load, &known, error);

    if (result == TDXSIM_OK)
        result = image_lay_out(known->image, load, &record.layout, error);
    if (result != TDXSIM_OK)
        return result;
    if (!core->runners)
        core->runners = calloc(load->machine->lp_count, sizeof(core->runners[0]));
    if (!core->runners)
        return out_of_memory(error);
    core->runner_count = load->machine->lp_count;
    core->machine = load->machine;
    core->record_hpa = load->sysinfo_hpa + PAGE_BYTES - sizeof(record);
    record.image_number = known->number;
    if (mktme_dma_write(core->machine->mktme, core->record_hpa, &record, sizeof(record)).result)
        return out_of_memory(error);
    switch_to(core, known->image, &record.layout);
    core->program.epoch++;
    return TDXSIM_OK;
}

/* If the record has been tampered with, the wrong cache is harmless: it is checked as it is used.
 */
static void restored(const struct seam_core *interface)
{
    struct image_core *core = interface->data;
    struct load_record record = {0};

    mktme_peek(core->machine->mktme, core->record_hpa, &record, sizeof(record));
    for (const struct known_image *known = core->known; known; known = known->older) {
        if (known->number == record.image_number)
            switch_to(core, known->image, &record.layout);
    }
    core->program.epoch++;
}

struct image_core *image_core_create(struct image *image)
{
    struct image_core *core = calloc(1, sizeof(*core));

    if (!core || (image && !remember(core, image, false))) {
        free(core);
        return NULL;
    }
    core->interface = (struct seam_core){
        .seamcall = run,
        .vm_exit = run,
        .data = core,
        .load = load_image,
        .start_lp = start_lp,
        .restored = restored,
    };
    core->program.hooks = &image_hooks;
    core->limit = IMAGE_DEFAULT_LIMIT;
    return core;
}

void image_core_destroy(struct image_core *core)
{
    if (!core)
        return;
    for (unsigned i = 0; i < core->runner_count; i++)
        x86_destroy(core->runners[i].x86);
    for (struct known_image *known = core->known, *older; known; known = older) {
        older = known->older;
        if (known->owned)
            image_close(known->image);
        free(known);
    }
    free(core->runners);
    free(core);
}

const struct seam_core *image_core_interface(const struct image_core *core)
{
    return &core->interface;
}

void image_core_set_limit(struct image_core *core, uint64_t instructions)
{
    core->limit = instructions;
}

uint64_t image_core_instructions(const struct image_core *core)
{
    uint64_t total = 0;

    for (unsigned i = 0; i < core->runner_count; i++)
        total += core->runners[i].executed;
    return total;
}
