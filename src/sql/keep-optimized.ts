const kept: object[] = [];

/**
 * When the last instance of a class is collected, V8 drops the machine code of every function that
 * used the class. Compiling the lexer anew costs more than reading a big text, so one instance stays.
 */
export function keepOptimized(instance: object): void {
  kept.push(instance);
}
