/* Runs every emitter over the tables: tdxsim_abi_gen TABLES OUTPUT. */
#include "gen.h"

#define BANNER "/* Generated from abi-tables/. Edit the tables, not this file. */\n"

static void run(const char *name, void (*emitter)(const struct emit *), FILE *constants)
{
    const struct emit out = {
        .h = output_open(text("abi/%s.h", name)),
        .c = output_open(text("abi/%s.c", name)),
        .constants = constants,
    };

    put(out.h, BANNER "#ifndef ABI_%s_H\n#define ABI_%s_H\n\n", upper_name(name), upper_name(name));
    put(out.h, "#include <stdbool.h>\n#include <stddef.h>\n#include <stdint.h>\n\n");
    put(out.c, BANNER "#include \"abi/%s.h\"\n\n", name);
    emitter(&out);
    put(out.h, "\n#endif\n");
}

int main(int argc, char **argv)
{
    if (argc != 3)
        fail(NULL, "expected the folder of the tables and the output folder");
    tables_open(argv[1]);

    FILE *constants = output_open("include/tdxsim/abi/constants.h");
    put(constants, "/* The numbers of the TDX ABI, each under its own name after TDXSIM_. */\n");
    put(constants, BANNER "#ifndef TDXSIM_ABI_CONSTANTS_H\n#define TDXSIM_ABI_CONSTANTS_H\n\n");
    put(constants, "#include <stdint.h>\n");
#define RUN(name) run(#name, emit_##name, constants);
    EMITTERS(RUN)
    put(constants, "\n#endif\n");

    outputs_write(argv[2]);
    return 0;
}
