/* Maps, loads and stores the elements of fields. */
#include "module/md/storage.h"

static uint64_t page_hpa(const struct md_element *e, size_t offset)
{
    unsigned role = e->field->place;

    if (!e->vcpu)
        return td_page_hpa(e->td, e->vm ? role + e->vm - 1 : role);

    unsigned page = e->vm ? tdvps_l2_page(e->vm, role) : role + offset / PAGE_BYTES;
    return align_down(e->vcpu->tdvps->tdvps_page_pa[page], PAGE_BYTES);
}

static void *map(struct call *c, const struct md_element *e, uint64_t hpa)
{
    size_t size = e->field->info.element_size;

    return e->writing ? hw_map_rw(c->lp, hpa, size) : (void *)hw_map_ro(c->lp, hpa, size);
}

void *md_locate(struct call *c, const struct md_element *e)
{
    size_t offset = (size_t)e->index * e->field->info.element_size;

    switch (e->field->home) {
    case ABI_HOME_TDR:
        return (uint8_t *)e->td->tdr + e->field->place + offset;
    case ABI_HOME_TDCS:
        return (uint8_t *)e->td->tdcs + e->field->place + offset;
    case ABI_HOME_TDVPS:
        return (uint8_t *)e->vcpu->tdvps + e->field->place + offset;
    case ABI_HOME_TDCS_TABLES:
        return map(c, e, td_page_hpa(e->td, TDCS_PAGE_TABLES) + e->field->place + offset);
    case ABI_HOME_PAGE:
        return map(c, e, page_hpa(e, offset) + offset % PAGE_BYTES);
    default:
        return NULL;
    }
}

uint64_t md_load(const void *storage, unsigned size)
{
    switch (size) {
    case 1:
        return __atomic_load_n((const uint8_t *)storage, __ATOMIC_ACQUIRE);
    case 2:
        return __atomic_load_n((const uint16_t *)storage, __ATOMIC_ACQUIRE);
    case 4:
        return __atomic_load_n((const uint32_t *)storage, __ATOMIC_ACQUIRE);
    default:
        return __atomic_load_n((const uint64_t *)storage, __ATOMIC_ACQUIRE);
    }
}

void md_store(void *storage, unsigned size, uint64_t value)
{
    if (size == 1)
        __atomic_store_n((uint8_t *)storage, (uint8_t)value, __ATOMIC_RELEASE);
    else if (size == 2)
        __atomic_store_n((uint16_t *)storage, (uint16_t)value, __ATOMIC_RELEASE);
    else if (size == 4)
        __atomic_store_n((uint32_t *)storage, (uint32_t)value, __ATOMIC_RELEASE);
    else
        __atomic_store_n((uint64_t *)storage, value, __ATOMIC_RELEASE);
}

bool md_replace(void *storage, unsigned size, uint64_t expected, uint64_t value)
{
    switch (size) {
    case 1:
        return __sync_bool_compare_and_swap((uint8_t *)storage, expected, value);
    case 2:
        return __sync_bool_compare_and_swap((uint16_t *)storage, expected, value);
    case 4:
        return __sync_bool_compare_and_swap((uint32_t *)storage, expected, value);
    default:
        return __sync_bool_compare_and_swap((uint64_t *)storage, expected, value);
    }
}
