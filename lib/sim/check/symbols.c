/*
 * Source lines and inlined functions come from addr2line, as they do for the sanitizers.
 * Without it, or without debug information, libunwind still names the function.
 */
#include "sim/check/symbols.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <link.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define UNW_LOCAL_ONLY
#include <libunwind.h>

#define BATCH      128U
#define NAME_BYTES 256U
#define TOOL_WORDS 4U

#define COVERAGE_RECORD "__covrec_"

static char *own_program(void)
{
    return realpath("/proc/self/exe", NULL);
}

static void locate(struct symbol *symbol)
{
    struct tdxsim_place *place = &symbol->places[0];
    struct link_map *map = NULL;
    Dl_info info;

    *place = (struct tdxsim_place){"", "", "", symbol->address, 0};
    symbol->place_count = 1;
    if (!dladdr1((void *)symbol->address, &info, (void **)&map, RTLD_DL_LINKMAP) || !map)
        return;
    symbol->object = *map->l_name ? strdup(map->l_name) : own_program();
    symbol->in_libc = strstr(map->l_name, "/libc.so") || strstr(map->l_name, "san.so");
    place->object = symbol->object ? symbol->object : "";
    place->offset = symbol->address - map->l_addr;
}

const struct symbol *symbols_want(struct symbols *symbols, uintptr_t address)
{
    struct symbol *symbol = symbols->known;

    while (symbol && symbol->address != address)
        symbol = symbol->next;
    if (symbol)
        return symbol;

    symbol = calloc(1, sizeof(*symbol));
    if (!symbol)
        return NULL;
    symbol->address = address;
    symbol->next = symbols->known;
    locate(symbol);
    return symbols->known = symbol;
}

/* Runs a program, with no shell, and gives all that it printed; or NULL. */
static char *output_of(char *const *words)
{
    posix_spawn_file_actions_t actions;
    char *output = NULL;
    size_t room = 0;
    int ends[2];
    pid_t child;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return NULL;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    bool started = posix_spawnp(&child, words[0], &actions, NULL, words, environ) == 0;
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);

    FILE *stream = fdopen(ends[0], "r");
    if (!stream || getdelim(&output, &room, '\0', stream) <= 0) {
        free(output);
        output = NULL;
    }
    if (stream)
        fclose(stream);
    else
        close(ends[0]);
    while (started && waitpid(child, NULL, 0) < 0 && errno == EINTR)
        continue;
    return output;
}

/* Takes in pairs of lines: a function, then "FILE:LINE". Either may start with "??". */
static void read_places(struct symbol *symbol, char *rest)
{
    const struct tdxsim_place located = symbol->places[0];
    char *function;
    char *file;

    for (unsigned count = 0; (function = strsep(&rest, "\n")) && (file = strsep(&rest, "\n"));) {
        struct tdxsim_place *place =
            &symbol->places[count < SYMBOL_MAX_PLACES ? count++ : count - 1];
        char *colon = strrchr(file, ':');

        *place = located;
        place->function = *function == '?' ? "" : function;
        place->line = colon ? strtoull(colon + 1, NULL, 10) : 0;
        if (colon && place->line) {
            *colon = '\0';
            place->file = file;
        }
        symbol->place_count = count;
    }
}

/* Each address's part of the output starts with a line that repeats the address. */
static void share_out(char *output, struct symbol *const *batch, unsigned count)
{
    for (unsigned i = 0; i < count && output; i++) {
        char *start = strchr(output, '\n');
        char *end = start ? strstr(start, "\n0x") : NULL;

        if (start)
            batch[i]->strings = end ? strndup(start + 1, end - start) : strdup(start + 1);
        if (batch[i]->strings)
            read_places(batch[i], batch[i]->strings);
        output = end ? end + 1 : NULL;
    }
}

/* Asks about `first`, and about the others of its object that are waiting. */
static void ask_addr2line(struct symbol *first)
{
    char numbers[BATCH][sizeof("0x") + 2 * sizeof(uint64_t)];
    char *words[TOOL_WORDS + BATCH + 1] = {"llvm-addr2line", "-afiC", "-e", first->object};
    struct symbol *batch[BATCH];
    unsigned count = 0;

    for (struct symbol *at = first; at && count < BATCH; at = at->next) {
        if (at->looked_up || !at->object || strcmp(at->object, first->object) != 0)
            continue;
        at->looked_up = true;
        snprintf(numbers[count], sizeof(numbers[count]), "0x%" PRIx64, at->places[0].offset);
        words[TOOL_WORDS + count] = numbers[count];
        batch[count++] = at;
    }

    /* LLVM's comes first, since binutils' misses the functions that clang inlines, in DWARF 5. */
    char *output = output_of(words);
    if (!output) {
        words[0] = "addr2line";
        output = output_of(words);
    }
    share_out(output, batch, count);
    free(output);
}

/*
 * LLVM takes the outermost name from any symbol whose value is near. lld keeps those of clang's
 * coverage records, whose values are offsets in a section that is never loaded.
 */
static bool names_a_function(const char *name)
{
    return *name && strncmp(name, COVERAGE_RECORD, strlen(COVERAGE_RECORD)) != 0;
}

static void name_outermost(struct symbol *symbol)
{
    struct tdxsim_place *place = &symbol->places[symbol->place_count - 1];
    char name[NAME_BYTES] = "";
    unw_word_t offset;

    if (names_a_function(place->function))
        return;
    unw_get_accessors(unw_local_addr_space)
        ->get_proc_name(unw_local_addr_space, symbol->address, name, sizeof(name), &offset, NULL);
    symbol->outermost = strdup(name);
    place->function = symbol->outermost ? symbol->outermost : "";
}

void symbols_look_up(struct symbols *symbols)
{
    for (struct symbol *symbol = symbols->known; symbol; symbol = symbol->next) {
        if (!symbol->looked_up && symbol->object && !symbol->in_libc)
            ask_addr2line(symbol);
        symbol->looked_up = true;
        if (!symbol->outermost)
            name_outermost(symbol);
    }
}

void symbols_free(struct symbols *symbols)
{
    for (struct symbol *symbol = symbols->known, *next; symbol; symbol = next) {
        next = symbol->next;
        free(symbol->object);
        free(symbol->strings);
        free(symbol->outermost);
        free(symbol);
    }
}
