/** Tells which semicolons end a statement. Those in a rule or a `BEGIN ATOMIC` body do not. */
export class StatementEnds {
  #state: 'start' | 'create' | 'routine' | 'body' | 'other' = 'start';
  #parentheses = 0;
  #previous = '';

  /** Takes the `keyword` of each token in turn. */
  isEnd(word: string): boolean {
    if (word === '(') this.#parentheses++;
    else if (word === ')') this.#parentheses--;
    else if (word === ';' && this.#parentheses <= 0 && this.#state !== 'body') {
      this.#state = 'start';
      this.#parentheses = 0;
      return true;
    }
    if (this.#state !== 'other') this.#follow(word);
    return false;
  }

  #follow(word: string): void {
    const previous = this.#previous;
    this.#previous = word;
    if (this.#state === 'start') {
      this.#state = word === 'create' ? 'create' : 'other';
    } else if (this.#state === 'create') {
      if (word === 'function' || word === 'procedure') this.#state = 'routine';
      else if (word !== 'or' && word !== 'replace') this.#state = 'other';
    } else if (this.#state === 'routine') {
      if (word !== 'atomic' || previous !== 'begin' || this.#parentheses > 0) return;
      this.#state = 'body';
      this.#previous = ';';
    } else if (word === 'end' && previous === ';') {
      // The END of a CASE follows an expression, and never a semicolon.
      this.#state = 'other';
    }
  }
}
